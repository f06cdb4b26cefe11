"""The descriptions of arguments that several public functions take."""

OF_CRITERIA = """
estimator
    For QICw alone, the estimate that it scores: `"ipw"`, the default, or the doubly robust
    `"dr"`.
risk
    What the loss is averaged over. `"target"`, the default, gives every member of the target
    population every arm. `"observed"` keeps the arms that they received. A model from `prepare`
    defaults to the one that it was prepared with.
small_sample
    A correction of the penalty for heavy weights or few units. `"loo"` leaves each unit or
    cluster out in turn. True corrects for the leverage of single units. The default is none,
    except that `fit`, `select` and `prepare` use `"loo"` for a dose. A model from `prepare`
    keeps its own.
optimizer
    An optax optimiser to run before Newton's method, for a likelihood that is hard to maximise.
"""

OF_FRAMES = """
formula
    The model of the outcome had everybody received each treatment, such as `"y ~ treat * age"`
    or `"Surv(years, died) ~ drug"`. A formula is Python code, so never run one that you do not
    trust.
frame
    A pandas or Polars data frame, or a list of imputations of one.
treatment
    The column that gives each row's arm or dose. For wide data, a list of such columns in time
    order.
confounders
    What affects both the treatment and the outcome: a right-hand side such as `"age +
    C(site)"`, or a list of column names. For wide data, a mapping from each treatment to its
    own. It is optional if the propensity is known.
criterion
    `"dric"`, `"ipwic"`, `"adric"` or `"qicw"`. The default is DRIC for arms at one time, ADRIC
    with a learner or a `KnownOutcome`, and otherwise IPWIC.
target
    The population that the model describes: everybody (`"ATE"`), the treated (`"ATT"`), the
    other arms (`"ATU"`), those who could well be in any arm (`"ATO"`), or `{arm: factor}` to
    count each arm's members that many times.
treated
    The label of the treated arm. It is needed for the ATT unless the arms are 0 and 1, or False
    and True.
family
    The outcome's distribution: a name such as `"binomial"`, or a `Family`. The default is
    `"gaussian"`. With `Surv` the default is a baseline hazard of steps, and it may be a `Hazard`,
    or `"exponential"`, `"weibull"`, `"gompertz"`, `"lognormal"`, `"loglogistic"` or
    `"generalized_gamma"`. `select` also takes a list, or a mapping from labels, and ranks every
    family with every set of terms.
propensity
    The model of the treatment: `"logit"`, `"probit"`, `"balance"` to equate the arms' means
    exactly, or `"normal"` for a dose. It may also be a `KnownPropensity`, a scikit-learn
    classifier, a `Propensity` or, for a dose or a history, a `Density`, whose `z` is the
    confounders' design row with the intercept first.
outcome_model
    For the doubly robust criteria, the model of the outcome given the confounders: a right-hand
    side to fit in each arm, an `Outcome`, a `KnownOutcome`, or a scikit-learn estimator. By
    default it has the confounders and, for arms at one time, the formula's covariates. If
    one arm's fit would extrapolate to the others, a single regression serves all arms.
cluster
    The column that groups rows, or people, that are not independent.
weights
    The column of sampling weights. A row of weight zero counts as absent.
offset
    The column that is added to the linear index, such as the log of an exposure time.
trials
    The column of binomial trials.
frequency
    The column that says how many independent units each row stands for.
id
    For long data or start-stop rows, the column that names each row's person.
time
    For long data, the column of numbers or dates that says which period a row is.
dropout
    For long data, the 0/1 column that marks a person's last row before they were lost.
outcome_kind
    For long data, whether the outcome is an `"event"` that ends follow-up, is `"repeated"` in
    each period, or is `"final"`. By default it is inferred, and the summary says how.
pattern
    For long data or start-stop rows, whether the treatment is `"fixed"`, is `"started"` and
    never stopped, or is `"switching"`. By default it is inferred.
periods
    For `Surv`, the periods within which the hazard is constant: their width, or a list of cuts.
    It is needed when values change within a person. By default there are up to 20, with equal
    numbers of events.
baseline
    For `Surv`, whether every candidate has a step function for its baseline hazard. With False,
    the formula alone shapes the hazard over time.
regimes
    For long data or `Surv`, the ways of treating to compare. It maps each label to an arm, a
    list with an arm for each period, or a rule such as `"cum(cd4 < 350) > 0"`. A missing value
    leaves that decision to the person. The formula calls the label `regime`.
censoring
    Weight for outcomes that are missing or censored. True models that on the confounders and
    the treatment, and a right-hand side replaces those. In long data it is the model of
    `dropout`. Your own model is a `Propensity` over the classes lost and seen, or a `Density` of
    being seen, whose `z` has the default columns. With ADRIC for a history, it may be a classifier.
stabilize
    Whether the weights have a numerator, which makes them vary less. For arms at one time it is
    the arm's share of the rows, and is off by default. For a dose or a history it is on by
    default, and a right-hand side or a `Density` sets its model. Regimes have none.
truncate
    Hold every propensity between this and one minus this. For a dose or a history, hold the
    weights between those quantiles of theirs.
folds
    For learners: how many folds, a scikit-learn splitter, or the column that gives each row's
    fold.
features
    For learners, columns to hand over as they are, in place of the confounders' design.
repeats
    For learners, how many random splits to average the predictions over.
seed
    For learners, the seed of the splits and of every unset `random_state`.
missing
    `"drop"` incomplete rows with a warning, or `"raise"` an error. If every nuisance model is a
    learner, `"keep"` hands them the rows that lack a confounder.
imputation
    The column that numbers a stack of completed tables, whose results are pooled. Number 0 is the
    original, and is skipped, unless it lacks no more values than the others do.
"""

OF_RESULTS = """
contrast
    How to compare an arm with the reference: `"difference"`, `"ratio"` or `"odds_ratio"`.
reference
    The label of the arm, dose or regime that the others are compared with. By default it is the
    untreated arm, or the first that is listed.
by
    A column that splits the population into subgroups, each with its own results.
compare
    Whether to set each subgroup's contrast against the first subgroup's too, as a difference of
    differences or a ratio of ratios. That `quantity` ends in `"_vs_first"`.
at
    The treatments to report, unless they are arms at one time or the fitted `regimes`. For a
    dose it is a list, by default the deciles. For a history it maps labels to a constant or to
    one value a period, by default never and always.
times
    When to report. With `Surv` they may be any times within follow-up, and in long data any of
    the periods. The default is the end of each period. A `Hazard` may go on past follow-up, and its
    tables mark those rows as `extrapolated`.
until
    The time at which to stop. In long data, the last period that counts. With a `Hazard`, it may
    lie past the end of follow-up.
kaplan_meier
    With `Surv`, whether to draw the weighted Kaplan-Meier curves behind the model's. With a
    competing event they are Aalen-Johansen curves.
alpha
    One minus the level of the intervals, so that 0.05 gives 95%.
ax
    The matplotlib axes to draw on. By default a new figure is made.
"""

OF_ARRAYS = """
model
    A `Model`: the likelihood to select within, and the nuisance models. One from `prepare` brings
    that call's `criterion`, `estimator`, `risk` and `small_sample` as the defaults.
data
    A `Data`.
mask
    The candidate: true where an entry of theta is free, and false where it is held at zero. It
    is flat, or a pytree shaped like theta. By default every entry is free.
masks
    The M candidates, (M, p), each true where an entry of theta is free. It may also be a pytree
    like theta with a leading axis.
criterion
    `"dric"`, the default, `"ipwic"`, `"adric"` or `"qicw"`.
"""

OF_STUDIES = """
truth
    The true theta. Named parameters are given by name, as a dict or a series, and any others in
    their order. Some may be left out. If it varies, it is a function of the settings, or a dict
    with an entry for each value of one setting.
candidate
    The position of one candidate among the masks. By default each has a panel.
parameter
    The name or position of one parameter. By default each has a panel.
x
    The setting to plot along, by default the first that varies. Each value of the others has a
    panel.
"""

OF_SEARCHES = """
keep
    The terms that are in every candidate, together with the intercept and their own margins.
    The default is the treatment's main effect, and `"1"` makes that optional too.
candidates
    A list of formulas to rank. By default they are every subset of the formula's terms in which
    an interaction comes with its margins.
search
    `"exhaustive"`, `"forward"`, `"backward"` or `"stepwise"`. `"auto"` is exhaustive while that
    is quick, and otherwise stepwise.
"""
