"""The scores of the bundled agents on the standard suite, as docs/score.md has them."""

import sys

import selfheal

AGENTS = ("builtin", "rule_based", "learned", "after_repair")


def main() -> None:
    for i, name in enumerate(sys.argv[1:] or AGENTS):
        result = selfheal.score(name)
        if not i:
            print(f"| agent | checks passed | score | {' | '.join(result.parts)} | failed runs |")
            print("| --- |" + " ---: |" * (len(result.parts) + 3))
        (low, high), parts = result.ci95, result.parts.values()
        cells = (
            f"`{name}`",
            str(sum(check.passed for check in result.checks)),
            f"{result.score:.1f} ({low:.1f} to {high:.1f})",
            *(f"{part.score:.0f}" for part in parts),
            str(sum(part.failed for part in parts)),
        )
        print(f"| {' | '.join(cells)} |", flush=True)
        print(f"{name}: {len(result.runs)} runs in {result.wall_s:.0f} s", file=sys.stderr)


if __name__ == "__main__":
    main()
