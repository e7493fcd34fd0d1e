from iabtrial.stats.plan.spending import boundary


def boundaries(spending, alpha, fractions):
    """The efficacy boundary at each of these rising information fractions. The last analysis is the final one."""
    last = len(fractions) - 1
    return [boundary(spending, alpha, tuple(fractions[: k + 1]), final=k == last) for k in range(len(fractions))]
