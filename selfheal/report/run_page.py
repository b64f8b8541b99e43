"""The page of one run."""

from selfheal.report.charts import canvas
from selfheal.report.charts.front import pareto_front
from selfheal.report.charts.timeline import BOTTOM, LEFT, TOP
from selfheal.report.charts.voltage import dot_size, voltage_profile
from selfheal.report.diagram.looks import legend_of
from selfheal.report.diagram.symbols import OFF_NORMAL, PENS, SYMBOLS
from selfheal.report.frames import Film
from selfheal.report.orders import orders_of
from selfheal.report.run_view import MOST_FRONTS, RunView
from selfheal.report.steps import restored_step
from selfheal.report.templating import render
from selfheal.runner import RunResult


def run_page(run: RunResult) -> str:
    view = RunView(run)
    steps, fronts, case = view.steps, view.fronts[:MOST_FRONTS], run.scenario.case
    with canvas.styled():
        timeline = view.timeline(widen=True)
        lanes = canvas.new_figure(timeline.width, timeline.height)
        timeline.draw(lanes)
        profile = voltage_profile(run.scenario, steps, None)
        front_charts = [pareto_front(front.result) for front in fronts]
    film, first = Film(view), restored_step(run, steps)
    frames = film.of_steps(lambda t_s: LEFT + timeline.x(t_s))
    data = {
        "first": first,
        "steps": frames,
        "fronts": [film.of_plans(front) for front in fronts],
        "pens": list(PENS),
        "symbols": [
            {"name": name, "state": symbol.state, "moved": name in OFF_NORMAL}
            for name, symbol in SYMBOLS.items()
        ],
        "ratings": [branch.max_a for branch in case.branches],
        "dots": [round(canvas.place(profile, i, 1).real, 1) for i in range(len(case.buses))],
        "dotSize": dot_size(len(case.buses)),
        "voltageY": [canvas.place(profile, 0, v_pu).imag for v_pu in (0, 1)],
    }
    scenes = {step.scene for step in steps}.union(*(front.scenes for front in fronts))
    return render(
        "run.html",
        run=run,
        summary=run.summary,
        view=view,
        sketch=view.sketch,
        look=view.look(steps[first].scene),
        legend=legend_of(view.sketch, map(view.look, scenes)),
        data=data,
        values_end_s=film.values_end_s,
        timeline=canvas.to_svg(lanes),
        timeline_box={
            "width": timeline.width,
            "left": LEFT,
            "top": TOP,
            "bottom": timeline.height - BOTTOM,
        },
        profile=canvas.to_svg(canvas.figure_of(profile)),
        fronts=[
            {
                "front": front,
                "chart": canvas.to_svg(canvas.figure_of(axes)),
                "points": [
                    canvas.place(axes, plan.operations, plan.weighted_unserved_pct)
                    for plan in front.result.front
                ],
            }
            for front, axes in zip(fronts, front_charts, strict=True)
        ],
        orders=list(orders_of(run, steps)),
    )
