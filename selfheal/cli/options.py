"""The flags that several commands share, and how a command passes them to the library."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, CallbackParam, Context, Option


def _only_if_typed(context: Context, parameter: CallbackParam, value: float) -> float | None:
    """Typing the default is not the same as leaving the flag out."""
    source = context.get_parameter_source(parameter.name or "")
    return None if source and source.name == "DEFAULT" else value


CaseArgument = Annotated[
    str, Argument(metavar="CASE", help="A bundled name, a folder of CSV files or a network file.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON document and nothing else.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="Save the results in this folder.")]
Force = Annotated[
    bool,
    Option("--force", help="Write into a folder that is not empty, and replace earlier output."),
]
SettingChanges = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a setting, as in scada.latency_s=5."),
]

Faults = Annotated[
    list[str] | None,
    Option("--fault", metavar="F", help="A faulted branch (2-3) or bus (5). May be repeated."),
]
Opened = Annotated[
    list[str] | None, Option("--open", metavar="SWITCH", help="Open a switch. May be repeated.")
]
Loads = Annotated[Literal["zip", "constant-power"], Option(help="The load model.")]
NoGenerators = Annotated[bool, Option("--no-generators", help="Disconnect every generator.")]
LoadScale = Annotated[float, Option(metavar="X", help="Multiply every load.")]
VMin = Annotated[
    float,
    Option(
        "--v-min",
        metavar="PU",
        callback=_only_if_typed,
        help="The lowest voltage allowed. If given, it replaces each bus's own limit.",
    ),
]
VMax = Annotated[
    float,
    Option(
        "--v-max",
        metavar="PU",
        callback=_only_if_typed,
        help="The highest voltage allowed. If given, it replaces each bus's own limit.",
    ),
]

Engine = Annotated[
    Literal["auto", "misocp", "search"],
    Option(help="search is fast; misocp is the paper's model; auto proves the first by both."),
]
Selection = Annotated[
    Literal["balanced", "load", "switches"], Option(help="How to choose from the front.")
]
MaxOperations = Annotated[
    int,
    Option(metavar="N", help="The most switches that a plan may move in one group of feeders."),
]
Locked = Annotated[
    list[str] | None,
    Option("--lock", metavar="SWITCH", help="Keep a switch from moving. May be repeated."),
]
InheritLimits = Annotated[
    bool, Option("--inherit-limits", help="Tolerate the violations that exist before any fault.")
]

ControllerName = Annotated[
    str, Option(metavar="NAME", help="builtin, external, a bundled agent's name or a Python file.")
]
Broker = Annotated[
    str, Option(metavar="URL", help="embedded, none, mqtt://HOST:PORT or mqtts://HOST:PORT.")
]
Channel = Annotated[str, Option(metavar="C", help="Lets several simulations share a broker.")]
AnswerTimeout = Annotated[
    float,
    Option("--controller-timeout", metavar="S", help="Give up on a controller silent this long."),
]

Seed = Annotated[int, Option(metavar="S", help="The same seed gives the same results.")]
FailuresPerYear = Annotated[
    float | None, Option(metavar="RATE", help="For each branch that has no rate.")
]
FailuresPerKm = Annotated[
    float | None, Option(metavar="RATE", help="For each branch that has a length but no rate.")
]
Customers = Annotated[
    int | None, Option(metavar="N", help="For each bus that has load but no customers.")
]
TemporaryRatio = Annotated[
    float, Option(metavar="X", help="Add this many temporary faults for each permanent one.")
]
FaultShares = Annotated[
    str | None,
    Option(
        metavar="TYPE=SHARE,...",
        help="Of the types of fault, in a three-phase case.",
        show_default="LG=70,LL=15,LLG=10,3ph=5",
    ),
]
Compare = Annotated[
    list[str] | None,
    Option(
        metavar="KEY=VALUE",
        help="Also simulate each run with this setting or controller=NAME. May be repeated.",
    ),
]
Workers = Annotated[
    int | None,
    Option(metavar="W", help="Local processes. By default one a core, if the job is long enough."),
]
Scheduler = Annotated[
    str | None, Option(metavar="URL", help="Run on this Dask cluster, as in tcp://HOST:8786.")
]
RunTimeout = Annotated[
    float, Option("--run-timeout", metavar="S", help="Wall-clock time after which a run has hung.")
]


def library_arguments(parameters: dict[str, Any]) -> dict[str, Any]:
    """Of a command's `locals()` on entry, the arguments of the library's function of its name.

    The names are the same on both sides, which is also how a message finds its flag.
    """
    given = {k: v for k, v in parameters.items() if v is not None and k != "as_json"}
    if given.pop("no_generators", False):
        given["generators"] = False
    return given
