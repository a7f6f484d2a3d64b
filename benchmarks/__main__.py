"""Run seeded benchmarks, print their tables, and rewrite those tables in docs/."""

import argparse
import re
import time
from pathlib import Path

from benchmarks import (
    adult,
    bends,
    calibration,
    cliffs,
    cluster,
    designs,
    extensions,
    hard_cases,
    heuristics,
    intervals,
    invariances,
    levels,
    npindex,
    nuisances,
    peers,
    power,
    predictors,
    real_data,
    reporting,
    responses,
    richer,
    risks,
    rivals,
    signals,
    smooths,
    speed,
    spreads,
    sweep,
    tables,
    textbook,
)
from benchmarks.harness import Run

ROOT = Path(__file__).parents[1]
BENCHMARKS = {
    "tables": tables.run,
    "calibration": calibration.run,
    "bends": bends.run,
    "hard": hard_cases.run,
    "sizes": signals.run_sizes,
    "stability": signals.run_stability,
    "heuristics": heuristics.run,
    "textbook": textbook.run,
    "picture": textbook.run_picture,
    "further": textbook.run_further,
    "bootstrap": calibration.run_bootstrap,
    "power": power.run,
    "adult": adult.run,
    "designs": designs.run,
    "real": real_data.run,
    "sweep": sweep.run,
    "intervals": intervals.run,
    "linearity": intervals.run_linearity,
    "linear": extensions.run_linear,
    "selection": extensions.run_selection,
    "indices": richer.run_indices,
    "forms": richer.run_forms,
    "shapes": richer.run_shapes,
    "additive": smooths.run_additive,
    "cycles": smooths.run_cycles,
    "modifier": smooths.run_modifier,
    "populations": predictors.run_populations,
    "auto": predictors.run_responses,
    "note": predictors.run_note,
    "auto-time": predictors.run_time,
    "responses": responses.run,
    "risks": risks.run,
    "nuisances": nuisances.run,
    "peers": peers.run,
    "spreads": spreads.run,
    "others": responses.run_others,
    "absorbed": responses.run_absorbed,
    "reporting": reporting.run,
    "invariances": invariances.run,
    "panel": levels.run_tests,
    "speed": speed.run,
    "np": npindex.run,
    "rivals": rivals.run,
    "levels": levels.run,
    "cliffs": cliffs.run,
    "mixed": peers.run_speed,
    "dask": cluster.run_race,
    "cluster": cluster.run,
}


def publish(name: str, text: str) -> None:
    """Replace what stands between this benchmark's markers in the docs."""
    block = re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
    for page in (ROOT / "docs").glob("*.md"):
        old = page.read_text(encoding="utf-8")
        if block.search(old):
            page.write_text(block.sub(lambda m: f"{m[1]}{text}\n{m[2]}", old), encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(BENCHMARKS)}; all by default")
    parser.add_argument(
        "--quick", action="store_true", help="a few draws each; docs are left alone"
    )
    parser.add_argument("--jobs", type=int, default=-1, help="processes; all cores by default")
    parser.add_argument("--seed", type=int, default=2011)
    parser.add_argument("--share", type=float, default=1.0, help="of the draws; docs need all")
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"unknown benchmark: {', '.join(sorted(unknown))}")
    trial = options.quick or options.share != 1
    figures = ROOT / ("benchmarks/quick" if trial else "docs/figures")
    figures.mkdir(exist_ok=True)
    for name in options.names or BENCHMARKS:
        start = time.perf_counter()
        text = BENCHMARKS[name](
            Run(options.quick, options.jobs, options.seed, figures, options.share)
        )
        print(f"\n## {name} ({time.perf_counter() - start:.0f} s)\n\n{text}", flush=True)
        if not trial:
            publish(name, text)


if __name__ == "__main__":
    main()
