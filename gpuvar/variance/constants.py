"""Every fitted constant that scales a variance or a limit.

Each section names the benchmark that shows their effect. `--constant NAME=VALUE` reruns it with
another value, so code reads them as `constants.NAME`, and never imports the number itself.
"""

# The pooled variance and its limits: benchmarks.coverage

MOST_STANDARD_ERRORS = 2.0
"""How far below a point's own ratio the blend may stay. It guards points unlike any anchor."""
UNSKEWED_NOISE_SHARE = 0.25
"""Of the sampling noise of Vh. The rest goes with the trees' skewness, which the limits correct."""
FEW_ROWS_NOISE = 2.7
"""Of the noise in Vh that comes of its resting on few rows, as with a single column."""
SKEWNESS_CORRECTION = 0.47
"""Of the limits, for each unit of skewness: a low estimate comes with a low variance."""
MOST_SKEWNESS, MOST_SKEWNESS_CORRECTION = 1.5, 2.5
"""Far in the tails the correction would outrun anything that three moments can support."""
SKEWNESS_NOISE = 0.1
"""Times the squared skewness, it adds to 1/df: a long tail makes the variance less certain too."""
WEIGHT_SKEWNESS = 2.0
"""Heavy trees hide their own skewness. A second-order expansion gives 1, which is too little for
weights that depend on y."""

# Averages and partial dependence: benchmarks.inference

AVERAGE_SAMPLING_SHARE = 0.5
"""An average over many points rests on more rows than a prediction, so its Vh is steadier."""
AVERAGE_CORRELATION, AVERAGE_CORRELATION_SPREAD = 1.4, 0.65
"""The trees' correlation for an average over that at a point: its median, and its log's sd."""

# Tuning: benchmarks.tuned_coverage

CHOICE_VARIANCE = 0.3
"""Of the mean squared distance to a rival setting. Between two independent choices it is a half."""

# Rare outcomes and the end of follow-up: benchmarks.thin

ENOUGH_EVENTS = 10
"""With this many behind an estimate, the trees' variance holds without help from the rows."""
FOLLOWED_WORTH = 1.5
"""Of a row that is still at risk. Those that were censored have also told of earlier periods."""

# Quantiles: benchmarks.quantiles

CORRELATION_AT_MEDIAN, LEAST_CORRELATION = 1.28, 0.8
"""Of two trees' proportions under a quantile, over that of their means. It falls towards the tails,
as a class's does."""

# Survival curves: benchmarks.survival

LEAST_CURVE_NOISE = 0.5
"""Of the whole curve's. Where a point's neighbours have had no event yet, the trees agree, and say
nothing of the noise; so no knot may claim more than twice the curve's effective sample size."""
USUAL_EXCESS, SUDDEN_EXCESS = 0.1, 0.3
"""Of a curve's fall in a period over the table's: where doubt of its timing starts and ends."""

# The true function: benchmarks.truth and benchmarks.risks

FOREST_ERROR = 2.5
"""A forest's mean squared error, over its variance."""
SPLINE_ERROR = 1.65
"""A GAM's mean squared error, over what it believes. It lacks terms that are too weak to find."""
BETWEEN_SPLINES = 0.6
"""Of the sample variance of the folds' GAMs, which shows how much the choice of terms matters."""
LACK_OF_FIT = 3.0
"""The mean square of what a GAM misses, over the part of it that a forest finds."""
USUAL_LACK_OF_FIT = 0.4
"""The prior mean of that part, over the GAM's own squared error."""
SLOPE_ERROR = 0.13
"""Of the usual squared error, for each squared standard deviation that a prediction lies from the
mean. Shrinkage and a wrong link both show most in the tails."""

# Small segments: benchmarks.risks

RARE_SHARE = 0.05
"""A segment is rare if its column's segments of up to twice its size hold so few of the rows."""
MOST_RARE_SHARE = 0.3
"""Of the rows, over all the columns. With more in rare segments, each gets less of its error."""

# The TOC curve: benchmarks.causal

SHARED_NOISE = 0.75
"""What priorities that are all noise add to the variance, as the folds rank one another."""
