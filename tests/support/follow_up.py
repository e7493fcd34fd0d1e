"""Trials whose outcome is a time to an event."""

OUTCOME = {"kind": "time_to_event", "horizon": 100}


def timed_trial(service, participants, **design):
    trial = service.new_trial(["control", "new"], **{"outcome": OUTCOME, "mode": "simulation", "seed": 3} | design)
    for number in range(participants):
        service.client.assign(trial, f"P{number}")
    return trial


def held(service, trial):
    return [(each.time, each.event, each.status) for each in service.client.participants(trial)]
