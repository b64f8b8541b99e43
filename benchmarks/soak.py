"""30,000 seeded storms on six networks, with every failure switched on. None may fail.

`python -m benchmarks.soak rbts2 ieee33` runs those of some networks alone.
"""

import sys
import warnings
from collections import Counter

import selfheal
from selfheal.grid import Case

SEED = 13
RUNS = {  # the quicker a network is to plan, the more runs it gets
    "oberrhein": 300,
    "1-MV-rural--0-sw": 300,
    "vietnam190": 300,
    "ieee33": 2_100,
    "rbts2": 9_000,
    "cigre_mv": 18_000,
}
FAILING = {
    "scada.location": "indicators",
    "scada.indicator_miss": 0.05,
    "scada.loss": 0.1,
    "scada.jitter_s": 1,
    "switching.failure": 0.05,
    "cold_load.factor": 1.5,
    "crews.count": 2,
}
SWITCHES = (
    "none",
    "ties",
    "all",
)  # which are remote besides the breakers, in a third of the runs each


def network(name: str, remote: str) -> Case:
    if name in ("ieee33", "vietnam190", "rbts2"):
        return selfheal.load_case(name, remote=[remote])
    import simbench
    from pandapower import networks

    with warnings.catch_warnings(action="ignore"):
        if name == "cigre_mv":
            net = networks.create_cigre_network_mv(with_der="all")
        else:
            net = (
                networks.mv_oberrhein() if name == "oberrhein" else simbench.get_simbench_net(name)
            )
    return selfheal.load_case(net, remote=[remote])


def campaign(case: Case, runs: int, seed: int) -> selfheal.CampaignResult:
    storms = {"faults": "1-10", "window_s": 6 * 3600, "bus_share": 0.1, "temporary_share": 0.2}
    return selfheal.stress(case, runs=runs, seed=seed, overrides=FAILING, **storms)


def main() -> None:
    print("| network | runs | failed | with load out at the end | not normal at the end |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for name in sys.argv[1:] or RUNS:
        counts: Counter[str] = Counter()
        for i, remote in enumerate(SWITCHES):
            case = network(name, remote)
            for row in campaign(case, RUNS[name] // len(SWITCHES), SEED + i).rows:
                counts.update(runs=1, failed=row.failed, out=bool(row.dark_at_end_kw))
                counts.update(abnormal=not row.normal_at_end)
                if row.failed or row.dark_at_end_kw:
                    print(name, remote, row.run, row.failure, row.cause, file=sys.stderr)
        cells = (f"{counts[key]:,}" for key in ("runs", "failed", "out", "abnormal"))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
