"""Reading grows linearly, and is no slower than pandapower's own reader."""

import copy
import logging
import tempfile
import warnings
from pathlib import Path

import pandapower
import simbench

from benchmarks.timing import median_s
from selfheal import convert, load_case

LARGE = "1-MVLV-urban-all-0-sw"
MAX_GROWTH = 1.5  # in time per bus, from a tenth of the network to all of it
MAX_AGAINST_PANDAPOWER = 1.0


def tenth_of(net):
    """The MV grid and as many of its LV grids as make a tenth of the buses."""
    graph = pandapower.topology.create_nxgraph(net, include_trafos=False, respect_switches=False)
    grids = sorted(
        pandapower.topology.connected_components(graph),
        key=lambda buses: (-net.bus.vn_kv[min(buses)], min(buses)),
    )
    kept = set()
    while len(kept) < len(net.bus) / 10:
        kept |= grids.pop(0)
    small = copy.deepcopy(net)
    pandapower.toolbox.drop_buses(small, net.bus.index.difference(list(kept)))
    return small


def measure(net, folder):
    """Seconds to read the network with each reader."""
    file, tables = folder / f"{len(net.bus)}.json", folder / str(len(net.bus))
    pandapower.to_json(net, str(file))
    convert(file, tables)
    return {
        "from_json": median_s(lambda: pandapower.from_json(str(file)), repeats=5),
        "JSON": median_s(lambda: load_case(file), repeats=5),
        "CSV": median_s(lambda: load_case(tables), repeats=5),
    }


def main():
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    saved = simbench.get_simbench_net(LARGE)
    bare = copy.deepcopy(saved)
    bare.profiles = {}  # a year of them is most of the file, and we skip them
    tenth = tenth_of(bare)
    with tempfile.TemporaryDirectory() as folder:
        small, large = measure(tenth, Path(folder)), measure(bare, Path(folder))
        (Path(folder) / "saved").mkdir()
        whole = measure(saved, Path(folder) / "saved")

    print("| network | buses | from_json, s | ours from JSON, s | ours from CSV, s |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for name, net, times in (
        ("a tenth, without profiles", tenth, small),
        (f"{LARGE}, without profiles", bare, large),
        (f"{LARGE}, as SimBench gives it", saved, whole),
    ):
        print(
            f"| {name} | {len(net.bus)} | " + " | ".join(f"{s:.3f}" for s in times.values()) + " |"
        )

    size = len(bare.bus) / len(tenth.bus)
    ratios = [
        (
            f"time per bus, whole against a tenth ({kind})",
            large[kind] / small[kind] / size,
            MAX_GROWTH,
        )
        for kind in ("JSON", "CSV")
    ] + [
        (f"ours against from_json, {name}", t["JSON"] / t["from_json"], MAX_AGAINST_PANDAPOWER)
        for name, t in (("as SimBench gives it", whole), ("without profiles", large))
    ]
    print("\n| ratio | measured | target | met |\n| --- | ---: | ---: | --- |")
    for name, ratio, target in ratios:
        print(f"| {name} | {ratio:.2f} | at most {target} | {'yes' if ratio <= target else 'NO'} |")


if __name__ == "__main__":
    main()
