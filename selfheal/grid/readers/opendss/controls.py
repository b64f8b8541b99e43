"""The engine's controls and protective devices as rows of a case's tables."""

from itertools import takewhile
from typing import Any

from selfheal.grid.readers.draft import CaseDraft
from selfheal.grid.readers.opendss.elements import Described
from selfheal.grid.readers.opendss.equipment import SeriesElement
from selfheal.grid.readers.opendss.values import label, numbers
from selfheal.grid.readers.unit_columns import tidy

# Our column, and the engine's property.
REGULATOR = """set_v vreg band_v band pt_ratio ptratio ct_a ctprim r_v r x_v x z_v ldc_z
delay_s delay max_steps maxtapchange reverse_kw revthreshold reverse_delay_s revdelay
reverse_set_v revvreg reverse_band_v revband reverse_r_v revr reverse_x_v revx reverse_z_v rev_z"""
CAPACITOR = """pt_ratio ptratio ct_ratio ctratio on_setting onsetting off_setting offsetting
on_delay_s delay off_delay_s delayoff dead_s deadtime least_kvar_pct pctminkvar"""
MOST_FIRST_MULTIPLE = 3  # a curve that begins above it is in amperes
CAPACITOR_KINDS = {"voltage": "voltage", "current": "current", "kvar": "kvar", "powerfactor": "pf"}


def switch_controls(elements: dict[str, list[Described]], draft: CaseDraft) -> None:
    """Marks the terminals that a SwtControl works, and opens those that any control holds open."""
    by_label = {label(each): each for own in elements.values() for each in own}
    for kind in ("swtcontrol", "fuse", "recloser", "relay"):
        for control in [each for each in elements[kind] if each["enabled"]]:
            element = by_label.get(control["switchedobj"].lower())
            terminal, is_locked = int(control["switchedterm"]) - 1, control.get("lock") == "Yes"
            if element is None or not 0 <= terminal < len(element.get("open", ())):
                draft.warn(label(control), "left out: it switches no terminal of the model")
                elements[kind].remove(control)
                continue
            if "clos" not in control["state"].lower() and not is_locked:
                element["open"][terminal] = list(range(1, element["phases"] + 1))
            if kind == "swtcontrol":
                element.setdefault("controlled", []).append(terminal)
                element["locked"] = is_locked
                if is_locked:
                    draft.warn(label(control), "it is locked, so its switch never moves")


def _figures(element: Described, pairs: str) -> dict[str, Any]:
    words = pairs.split()
    return {ours: tidy(element[own]) for ours, own in zip(words[::2], words[1::2], strict=True)}


def _phase(text: str) -> str:
    return {"avg": "mean"}.get(text.lower(), text.lower())


class ControlRows:
    def __init__(
        self,
        built: Described,
        parts: list[SeriesElement],
        branches: dict[str, str],
        draft: CaseDraft,
    ) -> None:
        self._built, self._branches, self._draft = built, branches, draft
        self._by_label = {label(e): e for own in built["elements"].values() for e in own}
        self._parts: dict[str, list[SeriesElement]] = {}
        for part in parts:
            self._parts.setdefault(label(part.element), []).append(part)
        self._curves: dict[str, tuple[str, float]] = {}  # each one's original, and its divisor
        self._devices: dict[tuple[str, str], str] = {}  # by branch and bus

    def add_all(self) -> None:
        adders = {"recloser": self._recloser, "relay": self._relay, "fuse": self._fuse}
        adders |= {"regcontrol": self._regulator, "capcontrol": self._capacitor}
        for kind, add in adders.items():
            for element in self._built["elements"][kind]:
                if kind.endswith("control") and not self._built["has_controls"]:
                    self._draft.warn(label(element), "left out: ControlMode is off", minor=True)
                elif element["enabled"]:
                    add(element)
                else:
                    self._draft.warn(label(element), "disabled or open, so left out", minor=True)
        for name, (original, divisor) in self._curves.items():
            currents, times_s = map(numbers, self._built["curves"][original])
            self._draft.add(
                "tcc_curves",
                f"tcc_curve.{original}",
                name=name,
                multiples=tuple(tidy(each / divisor) for each in currents),
                times_s=tuple(map(tidy, times_s)),
            )

    def _regulator(self, control: Described) -> None:
        name = control["transformer"].lower().rpartition("transformer.")[2]
        parts = self._parts.get(f"transformer.{name}") or self._parts.get(f"autotrans.{name}")
        if not parts or parts[0].element["kind"] == "autotrans":
            cause = "left out, so its tap stays: it works an autotransformer, or one at one bus"
            self._draft.warn(label(control), cause)
            return
        winding, tapped = int(control["winding"]), int(control["tapwinding"])
        if len(parts) > 1:  # a star, with a leg for each winding
            if winding != tapped:
                self._draft.warn(label(control), "left out: it taps another winding of three")
                return
            parts, winding = parts[winding - 1 :], min(winding, 2)
            tapped = winding
        row = _figures(control, REGULATOR)
        row |= {"winding": winding, "tap_winding": None if tapped == winding else tapped}
        if not (row["r_v"] or row["x_v"] or row["z_v"]):  # the engine then compensates neither way
            row |= dict.fromkeys(("reverse_r_v", "reverse_x_v", "reverse_z_v"), 0)
        row["limit_v"] = tidy(control["vlimit"]) or None
        row["inverse_time"] = control["inversetime"] == "Yes"
        if control["cogen"] == "Yes":
            row["reverse"] = "cogeneration"
        elif control["reversible"] == "Yes":
            row["reverse"] = "neutral" if control["revneutral"] == "Yes" else "reversible"
        if control["bus"]:
            bus, *nodes = control["bus"].lower().split(".")
            row["remote_bus"], row["remote_pt_ratio"] = bus, tidy(control["remoteptratio"])
            # There the engine measures one voltage, whatever the transformer's phases.
            is_delta = parts[0].element["coils"][int(control["winding"]) - 1]["conn"] == "delta"
            row["remote_nodes"] = tuple(nodes[: 1 + is_delta]) or (1,)
        self._draft.add(
            "regulator_controls",
            label(control),
            name=control["name"],
            transformer=parts[0].windings[0].transformer,
            pt_phase="1" if control["bus"] else _phase(control["ptphase"]),
            **row,
        )

    def _capacitor(self, control: Described) -> None:
        kind = CAPACITOR_KINDS.get(control["type"].lower())
        capacitor = self._by_label[f"capacitor.{control['capacitor'].lower().split('.')[-1]}"]
        element = self._by_label.get(control["element"].lower(), {})
        branch = self._branches.get(control["element"].lower())
        if not capacitor["enabled"]:
            return
        is_series = label(capacitor) in self._branches
        if not kind or is_series or "nodes" not in element or (kind != "voltage" and not branch):
            cause = "only a shunt bank's control by a voltage, or by a branch's flow, is simulated"
            self._draft.warn(label(control), f"left out, so its bank stays as it is: {cause}")
            return
        row, terminal = _figures(control, CAPACITOR), int(control["terminal"]) - 1
        if control["voltoverride"] == "Yes" and kind != "voltage":
            row |= {"min_v": tidy(control["vmin"]), "max_v": tidy(control["vmax"])}
            if control["vbus"]:
                self._draft.warn(label(control), "its override measures at its element, not VBus")
        self._draft.add(
            "capacitor_controls",
            label(control),
            name=control["name"],
            capacitor=capacitor["name"],
            kind=kind,
            bus=element["buses"][terminal],
            nodes=element["nodes"][terminal][: element["phases"]],
            branch=branch,
            pt_phase=_phase(control["ptphase"]),
            ct_phase=_phase(control["ctphase"]),
            **row,
        )

    def _fuse(self, fuse: Described) -> None:
        row = {"tcc": self._curve(fuse["fusecurve"]), "pickup_a": tidy(fuse["ratedcurrent"])}
        self._add_device(fuse, "fuse", row)

    def _recloser(self, recloser: Described) -> None:
        row = self._element(recloser, "phase", "phasedelayed", "tdphdelayed")
        row |= self._element(recloser, "ground", "grounddelayed", "tdgrdelayed")
        for prefix, side, dial in (("", "phase", "tdphfast"), ("ground_", "ground", "tdgrfast")):
            if curve := self._curve(recloser[f"{side}fast"]):
                row[f"{prefix}pickup_a"] = tidy(recloser[f"{side}trip"])
                row |= {f"{prefix}fast_tcc": curve, f"{prefix}fast_time_dial": tidy(recloser[dial])}
                row["fast_shots"] = int(recloser["numfast"])
        self._add_device(recloser, "recloser", row | _reclosing(recloser))

    def _relay(self, relay: Described) -> None:
        if relay["type"].lower() != "current":
            self._draft.warn(label(relay), "left out: only overcurrent relays are simulated")
            return
        row = self._element(relay, "phase", "phasecurve", "tdphase")
        row |= self._element(relay, "ground", "groundcurve", "tdground")
        if (delay_s := tidy(relay["delay"])) > 0:  # a relay's delay is a definite time
            for prefix, side in (("", "phase"), ("ground_", "ground")):
                if (pickup_a := tidy(relay[f"{side}trip"])) > 1:
                    row |= {f"{prefix}tcc": None, f"{prefix}curve": "definite"}
                    row |= {f"{prefix}time_dial": delay_s, f"{prefix}pickup_a": pickup_a}
        row["interrupting_s"] = tidy(relay["breakertime"])
        self._add_device(relay | {"delay": 0}, "breaker", row | _reclosing(relay))

    def _element(self, device: Described, side: str, curve: str, dial: str) -> dict[str, Any]:
        prefix, row = "ground_" * (side == "ground"), dict[str, Any]()
        if name := self._curve(device[curve]):
            row = {"tcc": name, "time_dial": tidy(device[dial])}
            row["pickup_a"] = tidy(device[f"{side}trip"])
        row["instantaneous_a"] = tidy(device[f"{side}inst"]) or None
        return {prefix + column: value for column, value in row.items()}

    def _curve(self, name: str) -> str | None:
        return name.lower() if name.lower() in self._built["curves"] else None

    def _take_curves(self, row: dict[str, Any], prefix: str) -> None:
        """With a pick-up of 1, the engine's default, a curve may be in amperes instead."""
        names = {key: row[key] for key in (f"{prefix}tcc", f"{prefix}fast_tcc") if row.get(key)}
        currents = (numbers(self._built["curves"][name][0]) for name in names.values())
        least, divisor = min((min(each, default=0) for each in currents), default=0), 1.0
        if row.get(f"{prefix}pickup_a") == 1:
            if least <= MOST_FIRST_MULTIPLE:
                return
            row[f"{prefix}pickup_a"] = divisor = least
        for key, name in names.items():
            row[key] = name if divisor == 1 else f"{name}/{divisor:g}"
            self._curves[row[key]] = name, divisor

    def _add_device(self, device: Described, kind: str, row: dict[str, Any]) -> None:
        target = device["switchedobj"].lower()
        if target not in self._branches:
            self._draft.warn(label(device), "left out: it switches no line or transformer")
            return
        element, branch = self._by_label[target], self._branches[target]
        bus = element["buses"][int(device["switchedterm"]) - 1]
        part = next(each for each in self._parts[target] if bus in each.buses)
        if len(self._parts[target]) > 1:
            branch = part.windings[0].transformer
        place = (branch, "" if element.get("switch") == "Yes" else bus)
        if (first := self._devices.setdefault(place, label(device))) != label(device):
            self._draft.warn(label(device), f"{first} is at the same place, and stands for it")
            return
        if device["monitoredobj"].lower() != target:
            self._draft.warn(label(device), "it measures where it switches, not at MonitoredObj")
        self._take_curves(row, "")
        self._take_curves(row, "ground_")
        if row.get("pickup_a") == 1:  # any load would trip it
            self._draft.warn(label(device), "it has no rating, and so coordinates perfectly")
            row = {k: v for k, v in row.items() if k in ("shots", "dead_s", "reset_s")}
        if row.get("ground_pickup_a") == 1:
            self._draft.warn(label(device), "its ground element has no rating, and is left out")
            row = {k: v for k, v in row.items() if not k.startswith("ground_")}
        if kind == "recloser" and row.get("tcc"):
            row["interrupting_s"] = 0  # its curves are clearing times
        self._draft.add(
            "protection",
            label(device),
            name=device["name"],
            from_bus=bus,
            to_bus=next(each for each in part.buses if each != bus),
            branch=branch,
            kind=kind,
            delay_s=tidy(device["delay"]) or None,
            **row,
        )


def _reclosing(device: Described) -> dict[str, Any]:
    # With more shots than intervals, the engine reads on into memory that it has never set.
    intervals_s = map(tidy, numbers(device["recloseintervals"]))
    dead_s = tuple(takewhile(lambda each: 1e-3 <= each <= 1e5, intervals_s))
    shots = min(max(int(device["shots"]), 1), 10) if dead_s else 1
    return {"shots": shots, "dead_s": dead_s[: shots - 1], "reset_s": tidy(device["reset"]) or None}
