"""Exact structured covariances and the inference built on them. Nothing here knows about PDEs."""

from .features import MixedFeatures
from .low_rank import LowRankOperator, low_rank_product
from .operators import ExactDenseOperator, ExactOperator, as_exact
from .prediction import ExactPredictionStrategy
from .sharded import ShardedMarginalLogLikelihood
from .streamed_dense import StreamedDense
from .streamed_features import StreamedFeatures

__all__ = [
    "ExactDenseOperator",
    "ExactOperator",
    "ExactPredictionStrategy",
    "LowRankOperator",
    "MixedFeatures",
    "ShardedMarginalLogLikelihood",
    "StreamedDense",
    "StreamedFeatures",
    "as_exact",
    "low_rank_product",
]
