"""Builds the variants of a campaign, and the design that records them and the case."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

from selfheal.campaign.design import Variant
from selfheal.campaign.execution.trial import Job, VariantSpec
from selfheal.control.hosting.discovery import (
    ControllerChoice,
    controller_name,
    controller_text,
    is_external,
    portable,
)
from selfheal.errors import InputError
from selfheal.grid import Case
from selfheal.grid.case import LATER_TABLES
from selfheal.grid.components import Row
from selfheal.runner.comparison import BASELINE
from selfheal.scenario import Overrides, make_settings, resolve_names

Comparisons: TypeAlias = Sequence[str] | Mapping[str, Mapping[str, object]]

DEFAULT_SETTINGS = {  # so that runs are fast and repeatable
    "grid.power_flow": "sweep",
    "controller.engine": "search",
    "controller.select": "load",
    "controller.compute_s": 1,
}

_NEXT_KEY = re.compile(r"\s+(?=[\w.]+=)")

# The fields of a case's rows in format 1. Never add to these: see `case_digest`.
_FORMAT_1_FIELDS = {
    "Bus": "name kv source_pu p_kw q_kvar load_class priority customers x y shunt_kw shunt_kvar "
    "source_deg source_mva source_rx failures_per_year repair_h imported_from",
    "Branch": "name from_bus to_bus r_ohm x_ohm max_a normally_open length_km switch switch_to "
    "open_end failures_per_year repair_h ratio shift_deg g_us b_us imported_from",
    "Generator": "bus p_kw pf_leading pf_lagging v_set_pu q_kvar q_min_kvar q_max_kvar",
    "LoadClass": "name p_z p_i p_p q_z q_i q_p",
    "Device": "from_bus to_bus kind branch curve pickup_a time_dial shots dead_s reset_s "
    "fast_shots fast_curve fast_time_dial",
}


def build_variants(
    baseline: VariantSpec,
    compare: Comparisons,
    swept: Mapping[str, Overrides],
    case: Case | None,
    problems: list[str],
) -> tuple[VariantSpec, ...]:
    """The baseline, each of `compare` and each of a sweep, as far as they can be built."""
    variants, compared = [], _changes_by_name(compare, problems)
    problems += [f"`sweep`: {name} is in `compare` as well" for name in swept if name in compared]
    for name, changes in {**compared, **swept}.items():
        with InputError.collected(problems):
            argument = "`sweep`" if name in swept else "`compare`"
            variants.append(_build_variant(name, baseline, changes, case, argument))
    # A channel has room for one controller. The others give the same results in-process.
    brokered = [each.name for each in variants if is_external(each.controller)] or [BASELINE]
    return tuple(v._replace(broker=baseline.broker) if v.name in brokered else v for v in variants)


def design_fields(job: Job, seed: int) -> dict[str, Any]:
    """The fields that the designs of both kinds of campaign have."""
    variants = (
        Variant(
            name=each.name,
            controller=controller_name(each.controller),
            controller_digest=digest(controller_text(each.controller)),
            settings=each.settings,
        )
        for each in job.variants
    )
    return {
        "version": job.version,
        "case": job.case.name,
        "case_digest": case_digest(job.case),
        "seed": int(seed),
        "variants": tuple(variants),
    }


def case_digest(case: Case) -> str:
    """Of the rows' repr. A field newer than format 1 counts only where it is not at its default.

    So an unedited case keeps its digest, and its campaign resumes, in a release with more columns.
    """
    tables = (case.buses, case.branches, case.generators, case.load_classes, case.protection)
    later = tuple(getattr(case, table) for table in LATER_TABLES)
    counted = (*tables, *later) if any(later) else tables
    return digest(repr(tuple(rows and tuple(map(_RowRepr, rows)) for rows in counted)))


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


class _RowRepr(NamedTuple):
    row: Row

    def __repr__(self) -> str:
        kind, values = type(self.row), vars(self.row)
        first = _FORMAT_1_FIELDS.get(kind.__name__, "").split()
        stated = {
            name for name, field in kind.model_fields.items() if values[name] != field.default
        }
        cells = (f"{name}={values[name]!r}" for name in first + sorted(stated - set(first)))
        return f"{kind.__name__}({', '.join(cells)})"


def _changes_by_name(compare: Comparisons, problems: list[str]) -> dict[str, Overrides]:
    named: list[tuple[str, Overrides]]
    if isinstance(compare, Mapping):
        named = [(str(name), changes) for name, changes in compare.items()]
    else:
        texts = [compare] if isinstance(compare, str) else compare
        named = [(text, _NEXT_KEY.split(text.strip())) for text in texts]
    variants: dict[str, Overrides] = {BASELINE: {}}
    for text, changes in named:
        name = " ".join(text.split())
        if not isinstance(changes, Mapping) and not all("=" in change for change in changes):
            example = "scada.latency_s=5 or controller=rule_based"
            problems.append(f"`compare` {text}: write KEY=VALUE, as in {example}")
        elif name in variants or not name:
            problems.append(f"`compare`: '{name}' is taken; each variant needs a name of its own")
        else:
            variants[name] = changes
    return variants


def _build_variant(
    name: str, baseline: VariantSpec, changes: Overrides, case: Case | None, argument: str
) -> VariantSpec:
    controller, settings = baseline.controller, baseline.settings
    if isinstance(changes, Mapping):
        if not isinstance(changes.get("controller", {}), Mapping):
            controller = cast(ControllerChoice, changes["controller"])
            changes = {key: value for key, value in changes.items() if key != "controller"}
    else:
        chosen = [change for change in changes if change.startswith("controller=")]
        controller = chosen[-1].partition("=")[2] if chosen else controller
        changes = [change for change in changes if change not in chosen]
    try:
        if changes:
            settings = make_settings(changes, settings.model_dump(mode="json"), case)
    except InputError as error:
        problems = (re.sub("^`overrides`", argument, each) for each in error.problems)
        raise InputError(*problems) from None
    if case is not None:
        settings = resolve_names(settings, case)
    return VariantSpec(name, portable(controller), settings)
