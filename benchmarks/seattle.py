"""The paper's Seattle Airbnb analysis. The Kaggle file is read from GPUVAR_SEATTLE_CSV."""

import os
import time
from functools import cache

import numpy as np
import pandas as pd

from gpuvar import MatchedForestRegressor

VARIABLE = "GPUVAR_SEATTLE_CSV"
PLACES = {
    "SEA airport": (47.4502, -122.3088),
    "Downtown": (47.6050, -122.3344),
    "Mercer Island": (47.5707, -122.2221),
}
LAYOUTS = [(1, 1), (2, 1), (2, 2), (3, 2)]


def available() -> bool:
    return bool(os.environ.get(VARIABLE))


@cache
def listings() -> tuple[pd.DataFrame, pd.Series]:
    """The paper's nine covariates, as numbers so that every peer can take them, and the price."""
    if not available():
        raise SystemExit(f"Set {VARIABLE} to the CSV of Kaggle's shanelev/seattle-airbnb-listings.")
    raw = pd.read_csv(os.environ[VARIABLE]).query("0 < price <= 500")
    features = raw[["latitude", "longitude", "bedrooms", "accommodates", "reviews"]].assign(
        room_type=raw["room_type"].astype("category").cat.codes,
        bathrooms=raw["bathrooms"].fillna(0),
        has_rating=raw["reviews"] > 0,
        rating=raw["overall_satisfaction"].fillna(raw["overall_satisfaction"].mean()),
    )
    return features.astype(float), raw["price"].astype(float)


@cache
def arrays() -> tuple[np.ndarray, np.ndarray]:
    features, price = listings()
    return np.ascontiguousarray(features), price.to_numpy()


def main() -> None:
    features, price = listings()
    typical = {"room_type": 0, "has_rating": 1, **features[["reviews", "rating"]].mean()}
    queries = pd.DataFrame.from_dict(
        {
            f"{place} {bedrooms}B{bathrooms}B": {
                "latitude": latitude,
                "longitude": longitude,
                "bedrooms": bedrooms,
                "bathrooms": bathrooms,
                "accommodates": 2 * bedrooms,
                **typical,
            }
            for place, (latitude, longitude) in PLACES.items()
            for bedrooms, bathrooms in LAYOUTS
        },
        orient="index",
    )
    # Compiled code is loaded before the clock starts.
    MatchedForestRegressor(debias=True).fit(features[:100], price[:100]).oob_interval()
    forest = MatchedForestRegressor(40_000, max_features=3, min_samples_split=37, random_state=0)
    start = time.perf_counter()
    forest.fit(features, price)
    tables = {m: forest.predict_interval(queries, method=m).to_frame() for m in ("ms", "pooled")}
    print(f"40,000 trees and both sets of 95% intervals: {time.perf_counter() - start:.1f} s")
    forest = MatchedForestRegressor("auto", tune=True, debias=True, random_state=0)
    start = time.perf_counter()
    tables["tune, debias"] = forest.fit(features, price).predict_interval(queries).to_frame()
    print(f'"auto" with tune and debias, and its intervals: {time.perf_counter() - start:.1f} s')
    print(pd.concat(tables, axis=1).round(1).to_string())


if __name__ == "__main__":
    main()
