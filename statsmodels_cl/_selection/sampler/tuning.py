"""The tuned constants of ``method="auto"``, each with its reason.

A rule stays only if some study loses more than its Monte Carlo error without it.
"""

# The sampler.

# Tau is this many times the useful terms per parameter. Such a term is then dropped
# with odds of exp(-4): rarely, yet often enough for the chain to move.
COLDNESS = 4.0
# Enough for frequencies with a Monte Carlo error of a few percent.
SWEEPS = 200
# Annealing starts without that coldness, and ends this many times colder, where no flip
# that matters is left to chance.
COOLING = 100.0

# The criterion.

# A parameter whose log-variance rises by x is charged (x / LOSS_SCALE)^2. So the best
# composition gives up a percent or two of one parameter's precision at most.
LOSS_SCALE = 0.1
# A term whose least information is below this share of its greatest sees only a part
# of the design. Terms with one design reach 0.5 by chance alone.
PARTIAL_INFORMATION = 0.25
# With real weights, the share that each scale or dependence parameter has in the
# criterion. Many weightings are nearly as good for the target; this picks among them.
NUISANCE_SHARE = 0.05

# The model's criterion.

# Simulation costs efficiency of about classes over units: at most a few percent.
SIMULATED_UNITS = 10_000
FEWEST_SIMULATED_UNITS = 500
# Terms times simulated units that take a few seconds.
SIMULATED_SCORES = 20_000_000
# The pairs of rows in groups are slower, and a factor model gains at most 1% from more.
SIMULATED_PAIRS = 2_000_000
# Without replicates, whole data sets are simulated: as many as hold the pairs that take a
# second or two, within limits. With the fewest, a gain of 6% is at times lost in the noise.
SIMULATED_FIELD_PAIRS = 100_000_000
SIMULATED_FIELDS = 4800
FEWEST_SIMULATED_FIELDS = 1600
# The margins and pairs of a large group nearly cancel at the best weights, which the usual
# ridge would forbid. This much keeps them from cancelling wholly when rho moves in the refit.
GROUP_RIDGE = 5e-5
# Up to this many terms are chosen one by one: the margins and pairs of 15 responses.
MOST_SEPARATE_TERMS = 128
# The data's criterion and a factor model's are cheaper. They hold the covariance of this
# many scores in full, which is one for each margin and pair of 50 items.
MOST_SEPARATE_SCORES = 1275
# More pairs go into at most this many bands, each a quarter wider than the last.
BANDS = 32
# Shared nuisance parameters that are followed exactly; a flip costs their cube.
MOST_CARRIED = 12
# With fewer units for each scale and correlation, weights fit the sample's noise, as
# with an unstructured working correlation, and the jackknife misses that.
UNITS_PER_PARAMETER = 10

# The verdict.

# The least fall in log-variance, summed over the target, that is worth a selection.
# Denoised criteria promise about this much where there is nothing to gain.
LEAST_GAIN = 0.035
# The criterion's share in the judged gain, beside that seen on held-out units. The
# first is a little optimistic and the second very noisy.
TRUST = 2 / 3
# A variance this many times that of all terms is a clear loss: an error 10% larger.
CLEAR_LOSS = 1.21
# Among unequal groups a few large ones decide a variance. Where the model is believed, a
# loss must then pass that limit by this many of its standard errors.
GROUP_LOSS_ERRORS = 2.0
# Weights that cancel too much move this share of the way to one. With half as much, a fifth
# of them are refused again, and with five times as much most of their gain is lost.
GROUP_RETREAT = 0.02
# A loading outside the target is protected less strictly, as among dozens some pass
# the limit above by chance. One that loses its pairs goes far beyond this.
LOADING_LOSS = 2.0
# A test that rejects at this level casts doubt. The test of the structure then hands the
# criterion to the data. Hausman's earns a remark, or refuses a gain that is not trusted.
DOUBT_LEVEL = 0.01
# A clear rejection needs a p-value below HAUSMAN_LEVEL, and also below FALSE_ALARM over
# the predicted relative gain. A false alarm gives up that gain in just the samples where
# all terms err most, and this rule keeps its cost to about 0.2% of the efficiency.
HAUSMAN_LEVEL = 1e-3
FALSE_ALARM = 1e-4

# Denoising.

# Units per term at which the tree's share has halved, as its own bias comes to matter.
TREE_FADES = 5
# A correlation this many standard errors from zero has a sign that can be believed.
CLEAR_CORRELATION = 3.5
# A factor's eigenvalue must reach this share of the largest that pure noise gives.
NOISE_EDGE = 0.8
# Prior observations at zero, which keep a few chance loadings or residual correlations
# from forming a mode.
PRIOR_ZEROS = 3
# Spread among terms counts as real only beyond this multiple of the noise, since
# seeing a difference that is not there costs more than missing one.
NOISE_MARGIN = 1.2
# Outer products guide the sensitivities only if they spread this much more than noise.
CLEAR_SPREAD = 3

# The standard errors.

# The bias from selecting on skewed scores falls as one over the units, faster than
# the error does. Beyond this many, its estimate would be mostly noise and is faded out.
SMALL_SAMPLE = 300
