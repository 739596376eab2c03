"""Work for ssfortran that several benchmarks share."""


def fit_trends_and_seasons(series):
    """Its fit of a trend and a season of 12 to each series, without standard errors."""
    import ssfortran as ss

    models = [ss.StructuralModel(y, [ss.Irregular(), ss.Trend(), ss.Seasonal(12)]) for y in series]
    return ss.fit_many(models, compute_cov=False)
