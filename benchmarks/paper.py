"""Redraws Figures 2 and 3 of Kallus, Instrument-Armed Bandits, and prints Example 2's regrets as a Markdown table.

python -m benchmarks.paper [paper-figures.html]
"""

import os
import sys
from pathlib import Path

from benchmarks.regrets import figure, regrets
from iabtrial.reports.design_report import regret_chart
from iabtrial.reports.pages import render
from iabtrial.simulation.engine.batches import local_cores
from iabtrial.simulation.populations import load_population
from iabtrial.simulation.populations.regret import REGRETS

REPLICATES, SHORT, LONG = 400, 2000, 20_000
UCB = ["ucb-itt", "ucb-at"]
PAPER = ["2sls-epsilon-decay", "2sls-fixed-schedule", "2sls-adaptive"]

if __name__ == "__main__":
    with local_cores(os.cpu_count()) as run:
        first = regrets(load_population("kallus-1"), UCB, LONG, REPLICATES, run)
        names = ["uniform", *UCB, *PAPER, "2sls-directed"]
        short, long = (regrets(load_population("kallus-2"), names, size, REPLICATES, run) for size in (SHORT, LONG))

    print(f"| Example 2 | Compliers', T={SHORT:,} | Compliers', T={LONG:,} | ITT, T={LONG:,} |\n|---|--:|--:|--:|")
    for name in names:
        cells = (short[name].compliers_regret, long[name].compliers_regret, long[name].itt_regret)
        print(f"| `{name}` | {' | '.join(map(figure, cells))} |")
    curves = first["ucb-itt"].curves
    half = curves.participants.index(LONG // 2)
    means = {name: getattr(curves, name).mean for name in REGRETS}
    rates = (f"{name} {(mean[-1] - mean[half]) / (LONG / 2):.3f}" for name, mean in means.items())
    print(f"\nExample 1 under ucb-itt, for each participant of the second half: {', '.join(rates)}")

    panels = [(UCB, "compliers_regret"), (PAPER, "compliers_regret")]
    panels += [(["ucb-itt"], "itt_regret"), (["ucb-at", *PAPER], "itt_regret")]
    figures = {
        "Figure 2: the four regrets in Example 1": [regret_chart(list(first.values()), name) for name in REGRETS],
        "Figure 3: regret in Example 2": [regret_chart([long[name] for name in some], y) for some, y in panels],
    }
    path = Path(sys.argv[1] if sys.argv[1:] else "paper-figures.html")
    note = f"The paper plots one run. These are means of {REPLICATES} runs, in bands of two standard errors."
    path.write_text(render("figures.html", title="Instrument-Armed Bandits", note=note, figures=figures), "utf-8")
    print(f"Wrote {path}")
