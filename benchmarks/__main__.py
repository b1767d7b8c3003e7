"""Run the benchmark on this machine's default JAX device, with nothing else running."""

import argparse
from pathlib import Path

from benchmarks import (
    accelerators,
    dimensions,
    effort,
    fairness,
    quality,
    quantizers,
    scaling,
    speed,
    sweeps,
)
from benchmarks.common import SIZES
from benchmarks.machine import describe_machine, fresh_process

PARTS = {
    "speed": speed.run,
    "scaling": scaling.run,
    "accelerators": accelerators.run,
    "sweeps": sweeps.run,
    "quality": quality.run,
    "effort": effort.run,
    "fairness": fairness.run,
    "quantizers": quantizers.run,
    "dimensions": dimensions.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument(
        "--sizes",
        nargs="+",
        choices=SIZES,
        default=list(SIZES),
        help="for the speed and core counts",
    )
    parser.add_argument("--out", type=Path, default=Path("outputs/benchmark"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    with fresh_process() as process:
        print(machine := process.submit(describe_machine).result(), flush=True)
    for part in arguments.parts:
        with fresh_process() as process:
            tables = process.submit(PARTS[part], arguments.out, arguments.sizes).result()
        report = [machine]
        for name, table in tables.items():
            table.to_csv(arguments.out / f"{name}.csv", index=False)
            report.append(f"{name}\n{table.to_string(index=False, float_format='{:.4g}'.format)}")
        (arguments.out / f"{part}.txt").write_text("\n\n".join(report) + "\n", encoding="utf-8")
        print(*report[1:], sep="\n\n", flush=True)
    print(f"Written to {arguments.out}")


if __name__ == "__main__":
    main()
