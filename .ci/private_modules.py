"""An import-linter contract: a module whose name begins with an underscore is its package's own."""

from typing import Any

from importlinter import Contract, ContractCheck, fields, output


class PrivateModules(Contract):
    importers = fields.ListField(subfield=fields.StringField())

    def check(self, graph: Any, verbose: bool) -> ContractCheck:
        found = [
            f"{importer} imports {imported}"
            for package in self.importers
            for importer in sorted({package} | graph.find_descendants(package))
            for imported in sorted(graph.find_modules_directly_imported_by(importer))
            if "._" in imported and not f"{importer}.".startswith(f"{imported.split('._')[0]}.")
        ]
        return ContractCheck(kept=not found, metadata={"found": found})

    def render_broken_contract(self, check: ContractCheck) -> None:
        for line in check.metadata["found"]:
            output.print_error(line)
