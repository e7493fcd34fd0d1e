"""From times and events to the outcomes that the estimator takes. stats/survival gives the rules and their reasons."""

from typing import Annotated

from pydantic import Field

from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.stats.survival import Horizon, Measure
from iabtrial.values import Input, Number, parse


class _Asked(Input):
    horizon: Annotated[Number, Field(gt=0)]
    measure: Measure


def chosen_horizon(
    design: Design | None, horizon: object, measure: str | None, event_column: str | None
) -> Horizon | None:
    """The horizon of a file's analysis: the design's, unless another is asked for. A plan's cannot be changed."""
    outcome = {} if design is None else design.outcome.resolved()
    designed = Horizon(outcome["horizon"], outcome["measure"]) if "horizon" in outcome else None
    if horizon is None and designed is None:
        if measure or event_column:
            raise InvalidInput("A time to an event needs a horizon, such as --horizon 365.", field="horizon")
        return None
    fields: dict[str, object] = {"measure": "restricted_mean"}
    if designed is not None:
        fields = {"horizon": designed.time, "measure": designed.measure}
    given = {name: value for name, value in (("horizon", horizon), ("measure", measure)) if value is not None}
    asked = parse(_Asked, fields | given)
    chosen = Horizon(asked.horizon, asked.measure)
    if design is not None and design.plan is not None and designed not in (None, chosen):
        message = "A plan's horizon and measure are fixed by its design. To explore others, leave out the design."
        raise InvalidInput(message, field="horizon")
    return chosen
