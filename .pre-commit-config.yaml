# These use the active environment's tools, so they are the versions that ".[dev]" installs.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types: [python]
      - id: static
        name: types and layers
        entry: bash .ci/static
        language: system
        files: ^(ophyd_specdemod/|plans/|callbacks/|pyproject\.toml$)
        pass_filenames: false
