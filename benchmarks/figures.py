"""Write benchmarks' output into docs/figures.md: python -m benchmarks.figures [NAME ...]

The page names each block's command in a comment. A NAME, such as "flaws" or "flaws noise", chooses
the blocks whose commands begin with it. Measured maps come from SPECDEMOD_MEASURED_DATA.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

from filelock import FileLock

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs" / "figures.md"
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


def write(command, text):
    block = (
        f"<!-- benchmark: {command} -->\n\n{text}\n\nBy `python -m benchmarks.{command}`.\n\n"
        "<!-- end -->"
    )
    # So that several can run at once.
    with FileLock(ROOT / ".figures.lock"):
        page = BLOCK.sub(lambda m: block if m[1] == command else m[0], PAGE.read_text("utf-8"))
        PAGE.write_text(page, "utf-8")


if __name__ == "__main__":
    for command in BLOCK.findall(PAGE.read_text("utf-8")):
        if command.startswith(tuple(sys.argv[1:] or [""])):
            print(command, flush=True)
            write(command, output_of(command))
