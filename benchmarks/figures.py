"""Write benchmarks' output into the manual: python -m benchmarks.figures [NAME ...]

A page names each block's command in a comment. A NAME, such as "flaws" or "flaws noise", chooses
the blocks whose commands begin with it. Measured maps come from SPECDEMOD_MEASURED_DATA.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

from filelock import FileLock

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "docs" / name for name in ("figures.md", "error-budget.md")]
BLOCK = re.compile(r"<!-- benchmark: (.+?) -->\n.*?<!-- end -->", re.DOTALL)


def output_of(command):
    module, *arguments = command.split()
    if "MAPS" in arguments:
        maps = sorted(Path(os.environ["SPECDEMOD_MEASURED_DATA"]).glob("cri3/*.npy"))
        arguments[arguments.index("MAPS") :] = map(str, maps)
    call = [sys.executable, "-X", "utf8", "-m", f"benchmarks.{module}", *arguments]
    done = subprocess.run(call, cwd=ROOT, stdout=subprocess.PIPE, encoding="utf-8", check=True)
    text = done.stdout.strip("\n")
    return text if "|---" in text else f"```text\n{text}\n```"


def write(page, command, text):
    block = (
        f"<!-- benchmark: {command} -->\n\n{text}\n\nBy `python -m benchmarks.{command}`.\n\n"
        "<!-- end -->"
    )
    # So that several can run at once.
    with FileLock(ROOT / ".figures.lock"):
        whole = BLOCK.sub(lambda m: block if m[1] == command else m[0], page.read_text("utf-8"))
        page.write_text(whole, "utf-8")


if __name__ == "__main__":
    for page in PAGES:
        for command in BLOCK.findall(page.read_text("utf-8")):
            if command.startswith(tuple(sys.argv[1:] or [""])):
                print(command, flush=True)
                write(page, command, output_of(command))
