"""What a Python ranker imports, to serve an experiment. It needs NumPy, PyArrow and xxhash, and no Spark or Numba.

    run = Run.current("/experiments/creator-boost")

With placement:

    lists = {name: rankers[name].rank(request) for name in run.rankers(consumer)}
    shown = run.merge(consumer, lists, producer_of=lambda item: item.producer, request=request.id)

With boosts:

    scores = rankers[run.arm(consumer)].score(items)
    scores = [score * run.factor(item.producer, consumer) for item, score in zip(items, scores)]

`cases.json` has test cases for a ranker in any language, and `java/` has the same rule in Java.
Only the names here are public: the modules below may change.
"""

from oasis_spark.serving.folder import RunError
from oasis_spark.serving.reloader import Layer, Reloader
from oasis_spark.serving.run import Run

__all__ = ["Layer", "Reloader", "Run", "RunError"]
