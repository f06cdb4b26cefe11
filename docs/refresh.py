"""Run the manual's code, and write its output and figures into the pages.

`python docs/refresh.py [PAGE...]` rewrites them. With `--check` it changes nothing, and fails if
one is stale. A page's `python` blocks share one namespace. A block's printed output and warnings go
in the `text` block after it, and its figure goes in the image that follows. The README's table of
designs comes from `support.py`.
"""

import argparse
import contextlib
import hashlib
import io
import re
import sys
import textwrap
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from PIL import Image

import jaxic

DOCS = Path(__file__).resolve().parent
_BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?P<image>\n!\[[^]]*\]\((?P<file>[^)]*)\)\n)?",
    re.DOTALL | re.MULTILINE,
)
_SUPPORT = re.compile(r"^\| Design \| own likelihood .*\n(?:\|.*\n)*", re.MULTILINE)
_NUMBER = re.compile(r"-?\d+(?:\.\d+)?")


def is_alike(old: str, new: str) -> bool:
    """Another processor may round a number's last digit the other way."""
    if _NUMBER.sub("0", old).split() != _NUMBER.sub("0", new).split():
        return False
    pairs = zip(_NUMBER.findall(old), _NUMBER.findall(new), strict=True)
    return all(
        a == b or ("." in a and abs(float(a) - float(b)) < 1.5 * 10 ** -len(a.partition(".")[2]))
        for a, b in pairs
    )


def output_of(code: str, names: dict[str, object]) -> str:
    def show(message: Warning | str, category: type[Warning], *_: object) -> None:
        print(textwrap.fill(f"{category.__name__}: {message}", 96))

    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()) as printed:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", jaxic.JaxicWarning)
        warnings.showwarning = show
        exec(code, names)
    return "".join(f"{line.rstrip()}\n" for line in printed.getvalue().rstrip().splitlines())


def description_of(figure: plt.Figure, code: str) -> str:
    """What a figure shows. Its pixels depend on fonts and versions, so they are not compared."""
    digest = (
        hashlib.sha256(code.encode())
        .hexdigest()[:12]
        .translate(str.maketrans("0123456789", "ghijklmnop"))
    )
    ends = (end for ax in figure.axes for line in ax.lines for end in line.get_xydata()[-1:].flat)
    labels = (ax.get_xlabel() + ax.get_ylabel() for ax in figure.axes)
    return " ".join([digest, *labels, *(f"{end:.2f}" for end in ends)])


def refreshed(page: Path, check: bool) -> list[str]:
    """Rewrite the page unless `check` is set. Returns what was stale."""
    names: dict[str, object] = {}
    stale = []

    def block(match: re.Match[str]) -> str:
        code, where = match["code"], f"{page.name}, `{match['code'].splitlines()[0]}`"
        output, old = output_of(code, names), match["output"] or ""
        if is_alike(old, output):
            output = old
        else:
            stale.append(f"{where} now prints:\n{output}")
        if bool(plt.get_fignums()) != bool(match["image"]):
            raise SystemExit(f"{where}: each figure needs an image after it, and the reverse.")
        if match["image"]:
            file, description = page.parent / match["file"], description_of(plt.gcf(), code)
            stored = Image.open(file).info.get("Description", "") if file.exists() else ""
            if not is_alike(stored, description):
                stale.append(f"{where} now draws another {file.name}.")
            if not check:
                plt.savefig(file, dpi=110, metadata={"Description": description})
            plt.close("all")
        shown = f"\n```text\n{output}```\n" * bool(output)
        return f"```python\n{code}```\n{shown}{match['image'] or ''}"

    def support(match: re.Match[str]) -> str:
        from support import table

        if (now := table()) != match[0]:
            stale.append(f"{page.name}: the designs now take\n{now}")
        return now

    text = _SUPPORT.sub(support, _BLOCK.sub(block, page.read_text()))
    if not check:
        page.write_text(text)
    return stale


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path)
    parser.add_argument("--check", action="store_true")
    options = parser.parse_args()
    plt.switch_backend("agg")
    pd.set_option("display.width", 120, "display.max_columns", 20, "display.precision", 3)
    pages = options.pages or [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]
    stale = [found for page in pages for found in refreshed(page, options.check)]
    if stale and options.check:
        sys.exit("\n".join([*stale, "Run python docs/refresh.py, and read what changed."]))


if __name__ == "__main__":
    main()
