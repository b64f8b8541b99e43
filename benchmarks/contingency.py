"""The N-1 table of Oberrhein, in pandapower power flows of the same network."""

import logging
import time
import warnings

import pandapower as pp
from pandapower.networks import mv_oberrhein

import selfheal
from benchmarks.timing import median_s


def main() -> None:
    logging.getLogger("selfheal").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        net = mv_oberrhein()
        runpp_s = median_s(lambda: pp.runpp(net), calls=5, clock=time.process_time)
    selfheal.contingency("ieee33")  # loads the kernels
    for label, options in (("the table", {}), ("with critical scales", {"critical_scale": True})):
        case, started_s = selfheal.load_case(net), time.process_time()
        rows = selfheal.contingency(case, workers=1, **options).rows
        spent_s, zones = time.process_time() - started_s, len({row.zone for row in rows})
        print(
            f"{label}: {len(rows)} faults in {zones} zones, {spent_s:.1f} s, "
            f"{spent_s / runpp_s:.0f} runpp of {1000 * runpp_s:.1f} ms"
        )


if __name__ == "__main__":
    main()
