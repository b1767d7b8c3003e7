"""Run the benchmark, with nothing else running. Each part gives one or two tables."""

import argparse
import re
import shutil
import time
from pathlib import Path

import pandas as pd

from benchmarks import (
    defaults,
    devices,
    dimensions,
    downlink,
    effort,
    peers,
    quality,
    quantizers,
    sweeps,
    wideband,
)
from benchmarks.machine import describe_machine, first_core, fresh_process

PARTS = {
    part.__name__.removeprefix("benchmarks."): part.run
    for part in (
        peers,
        defaults,
        devices,
        sweeps,
        effort,
        quality,
        quantizers,
        dimensions,
        wideband,
        downlink,
    )
} | {"downlink_peer": downlink.against_cvxpy}
_ON_ONE_CORE = ("peers", "wideband", "downlink_peer")
_ROOT = Path(__file__).parents[1]


def as_markdown(table: pd.DataFrame) -> str:
    title, *rows = (f"| {' | '.join(row)} |" for row in [table.columns, *table.astype(str).values])
    return "\n".join([title, "|" + "---|" * table.shape[1], *rows])


def with_measured(page: str, name: str, text: str) -> str:
    """The page with this text between the comments `measured: name` and `end`, if it has them."""
    marked = rf"(<!-- measured: {name} -->\n).*?(<!-- end -->)"
    return re.sub(marked, lambda found: f"{found[1]}\n{text}\n\n{found[2]}", page, flags=re.DOTALL)


def _update_manual(texts: dict[str, str], figures: list[Path]) -> None:
    for path in (_ROOT / "README.md", *(_ROOT / "docs").glob("*.md")):
        page = path.read_text(encoding="utf-8")
        for name, text in texts.items():
            page = with_measured(page, name, text)
        path.write_text(page, encoding="utf-8")
    for figure in figures:
        shutil.copy(figure, _ROOT / "docs")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--out", type=Path, default=Path("outputs/benchmark"))
    parser.add_argument("--manual", action="store_true", help="also write into the manual's pages")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    with fresh_process() as process:
        print(machine := process.submit(describe_machine).result(), flush=True)
    for part in arguments.parts:
        began = time.time()
        with fresh_process(first_core() if part in _ON_ONE_CORE else None) as process:
            tables = process.submit(PARTS[part], arguments.out).result()
        texts = {name: as_markdown(table) for name, table in tables.items()} | {"machine": machine}
        for name, table in tables.items():
            table.to_csv(arguments.out / f"{name}.csv", index=False)
            print(f"\n{name}\n{texts[name]}")
        print(f"\n{part} took {time.time() - began:.0f} s", flush=True)
        if arguments.manual:
            figures = arguments.out.glob("*.png")
            _update_manual(texts, [path for path in figures if path.stat().st_mtime > began])
    print(f"Written to {arguments.out}")


if __name__ == "__main__":
    main()
