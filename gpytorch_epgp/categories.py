"""The warnings that a result may be wrong. Each check has its own class, so that it can be filtered alone."""


class FitWarning(UserWarning):
    """A result may be wrong. This is the base of all the warnings below."""


class LabelWarning(FitWarning):
    """The labels of a table suggest that it is not read as it was meant."""


class RadiationWarning(FitWarning):
    """The sign convention of outgoing waves is not stated, and the data does not confirm the default."""


class UndeterminedParameterWarning(FitWarning):
    """The data says little about a learned parameter."""


class EquationMismatchWarning(FitWarning):
    """The data does not obey the equations: what is left has a pattern, or the discrepancy is large."""


class PoorPredictionWarning(FitWarning):
    """Held-out measurements are predicted little better than by their average."""


class OverconfidenceWarning(FitWarning):
    """Too few held-out measurements lie inside their error bars."""


class StatedNoiseWarning(FitWarning):
    """The data does not have the stated noise."""


class IgnoredOutputWarning(FitWarning):
    """One output is not fitted, though others are."""


class OutlierWarning(FitWarning):
    """Some rows contradict the others."""


class RepeatedRowsWarning(FitWarning):
    """Many rows are exact copies of others. Each counts once."""


class BeyondWallWarning(FitWarning):
    """Some data lies beyond a declared wall."""


class RunawayFieldWarning(FitWarning):
    """Between the measurements, the field is far larger than at any of them."""


class ExtrapolationWarning(FitWarning):
    """A prediction lies so far outside the data that it means nothing."""


class ConditionWarning(FitWarning):
    """A condition is missed at fresh points of the boundary."""


class OpenFieldWarning(FitWarning):
    """There are no measurements, and the conditions alone do not determine the field."""


class MissingSourcesWarning(FitWarning):
    """The region is not convex, and the system has no sources with which to follow it."""
