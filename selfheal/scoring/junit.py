"""A scorecard as JUnit XML, which most CI systems show: a test case for each check."""

import re
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from selfheal.scoring.scorecard import Scorecard

_NOT_IN_XML = re.compile("[^\t\n\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def junit_xml(card: Scorecard) -> bytes:
    counts = {
        "tests": str(len(card.checks)),
        "failures": str(sum(not check.passed for check in card.checks)),
        "errors": "0",
        "time": f"{card.wall_s:.3f}",
    }
    root = Element("testsuites", counts, name="selfheal score")
    suite = SubElement(root, "testsuite", counts, name=_text(card.controller), skipped="0")
    properties = SubElement(suite, "properties")
    scores = {f"score.{name}": part.score for name, part in card.parts.items()}
    label = {"suite": card.suite.name, "suite.digest": card.suite.digest, "score": card.score}
    for name, value in (label | scores).items():
        SubElement(properties, "property", name=_text(name), value=_text(str(value)))
    for check in card.checks:
        case = SubElement(suite, "testcase", classname="selfheal.checks", name=check.name)
        if not check.passed:
            when = "" if check.t_s is None else f"at {check.t_s:g} s, "
            failure = SubElement(case, "failure", message=_text(f"{when}{check.happened}"))
            failure.text = _text(
                f"{check.lesson}.\nExpected: {check.expected}\nHappened: {when}{check.happened}\n"
                f"Play it again: {check.command}"
            )
    indent(root)
    return bytes(tostring(root, "utf-8", xml_declaration=True)) + b"\n"


def _text(text: str) -> str:
    return _NOT_IN_XML.sub("\ufffd", text)
