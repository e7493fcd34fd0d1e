"""The cases in which a plan's error rate is measured. Each has a treatment that is no better than the margin."""

from typing import Any

from benchmarks.simulated import Setting
from iabtrial.simulation.populations import load_population
from iabtrial.simulation.populations.numbers import NumberPopulation


def effects(name: str, *differences: float) -> NumberPopulation:
    return load_population(name).with_effects(differences)


def changed(
    population: NumberPopulation, noise: dict[str, Any] | None = None, **columns: list[Any]
) -> NumberPopulation:
    """The population with other noise, or with another value of some fields in each type."""
    document = population.file.model_dump()
    document["noise"] = noise or document["noise"]
    for field, values in columns.items():
        for kind, value in zip(document["types"], values, strict=True):
            kind[field] = value
    return NumberPopulation(population.name, document)


def weak(arms: int) -> NumberPopulation:
    """6% comply. The rest take one treatment whatever they are assigned, and differ greatly by which."""
    names = [f"arm {index}" for index in range(arms)]
    types = [{"share": 0.06, "takes": names, "means": [0] * arms}]
    for index, name in enumerate(names):
        level = 3 * index / (arms - 1) - 1.5
        types.append({"share": 0.94 / arms, "takes": [name] * arms, "means": [level] * arms})
    return NumberPopulation("weak", {"arms": names, "noise": {"kind": "normal", "sd": 1}, "types": types})


TWO, THREE, FOUR = effects("two-arm", 0), effects("refused", 0, 0), effects("crossover", 0, 0, 0)
COMPLIANT = effects("full-compliance", 0, 0, 0)
RARE = changed(effects("binary", 0, 0), means=[[0.05] * 3] * 3)
COMMON = changed(RARE, means=[[0.95] * 3] * 3)
RARE_TWO = changed(TWO, {"kind": "binary"}, means=[[0.05] * 2] * 3)
FADING = changed(THREE, share=[0.7, 0.25, 0.05], final_share=[0.15, 0.45, 0.4])
WORSE = changed(RARE_TWO, takes=[["control", "drug"]] * 3, means=[[0.95, 0.9]] * 3)
BINARY = {"outcome": {"kind": "binary"}}
DROPPING = {"drop_arms": True}

CASES = [
    Setting("Two arms", TWO, 800),
    Setting("Three arms, with refusal", THREE, 1000),
    Setting("Four arms, with crossover", FOUR, 1000),
    Setting("Four arms, full compliance", COMPLIANT, 400),
    Setting("One of two treatments works", effects("refused", 0, 0.4), 1000),
    Setting("One of three works a little, with crossover", effects("crossover", 0, 0, 0.2), 1000),
    Setting("One of two harms", effects("healthy-adherer", -0.5, 0), 1000),
    Setting("Two of three harm, with crossover", effects("crossover", -0.6, 0, -0.6), 1000),
    Setting("Outcomes drift up by 2 sd", THREE.changed(drift=2), 1000),
    Setting("Outcomes drift down by 2 sd", FOUR.changed(drift=-2), 1000),
    Setting("Compliers fall from 70% to 15%", FADING, 1000),
    Setting("Both drift, with delay and dropout", FADING.changed(drift=1), 1000, delay=150, dropout=0.2),
    Setting("Delay of 300", THREE, 1000, delay=300),
    Setting("30% dropout", THREE, 1000, dropout=0.3),
    Setting("5% events, two arms", RARE_TWO, 600),
    Setting("5% events, three arms", RARE, 600),
    Setting("5% events, to be avoided", COMMON, 600),
    Setting("6% compliers, two arms", weak(2), 1000),
    Setting("6% compliers, three arms", weak(3), 1000),
    Setting("Dropped arms, full compliance", COMPLIANT, 400, DROPPING),
    Setting("Dropped arms, with crossover and drift", FOUR.changed(drift=1), 1000, DROPPING),
    Setting("Dropped arms, one harms", effects("healthy-adherer", -0.5, 0), 1000, DROPPING),
    Setting("60 participants, two arms", TWO, 60),
    Setting("60 participants, three arms", THREE, 60),
    Setting("60 participants, four arms, full compliance", COMPLIANT, 60),
    Setting("ITT", FOUR, 600, {"estimand": "itt"}),
    Setting("Non-inferiority, at the margin", effects("refused", -0.3, -0.3), 1000, {"margin": -0.3}),
    Setting("Non-inferiority, 10% of failures against 5%", WORSE, 300, {"margin": -0.05}, BINARY),
    Setting("The same with 60 participants", WORSE, 60, {"margin": -0.05}, BINARY),
    Setting("Pocock spending", THREE, 600, {"spending": "pocock"}),
    Setting("Pocock spending, 5% events", COMMON, 600, {"spending": "pocock"}),
    Setting("Blocks of 2:1:1", THREE, 600, fields={"policy": "permuted-block:ratio=2:1:1"}),
]
