"""A peer: scikit-learn's k-NN under dask-ml's ParallelPostFit, Parquet to Parquet.

python -m benchmarks.dask_ml_peer TRAIN QUERIES OUTPUT K SCHEDULER ALGORITHM LEAF_SIZE
"""

import sys

import dask
import dask.dataframe as dd
import pandas as pd
from dask_ml.wrappers import ParallelPostFit
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from threadpoolctl import threadpool_limits

from bknn_dask.cores import usable_cores


def main(
    train: str, queries: str, output: str, k: str, scheduler: str, algorithm: str, leaf_size: str
) -> None:
    features = pd.read_parquet(train)
    labels = features.pop("y")
    classes = labels.dtype.kind == "i"
    kind = KNeighborsClassifier if classes else KNeighborsRegressor
    estimator = kind(int(k), algorithm=algorithm, leaf_size=int(leaf_size))
    model = ParallelPostFit(estimator.fit(features, labels))
    rows = dd.read_parquet(queries)
    if classes:
        names = [f"proba_{label}" for label in estimator.classes_]
        results = dd.from_dask_array(model.predict_proba(rows), columns=names)
    else:
        results = dd.from_dask_array(model.predict(rows), columns="prediction").to_frame()
    options = {"num_workers": usable_cores(), "chunksize": 1, "multiprocessing.context": "fork"}
    # scikit-learn's brute force has threads of its own, and is best left alone with the cores.
    threads = None if scheduler == "synchronous" else 1
    with dask.config.set(options, scheduler=scheduler), threadpool_limits(threads):
        results.to_parquet(output, write_index=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
