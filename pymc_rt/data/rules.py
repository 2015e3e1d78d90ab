"""The hand-set numbers for gaps, totals, spikes and backlogs, each with its reason.

`examples/benchmarks/rules.py` removes the rules one at a time, and says what each earns.
Those of an incomplete end, of a triangle and of the rough trend stand in their own modules.
"""

WEEK, FORTNIGHT, SHORTEST_MONTH = 7, 14, 28
# Added to a count before its logarithm or a ratio is taken, so that a zero has one.
HALF_CASE = 0.5

# --- Gaps: which low days are no report at all ---

# Zeros are a gap if this many cases were to be expected on them: chance gives that once in 22,000 times.
IMPLAUSIBLE_CASES = 10.0
# An outbreak that fades out ends in zeros too, so only the first few at the end are evidence.
TELLING_LAST_ZEROS = 3
# Nor are they, if this many last days had already run down to almost nothing.
FADING_DAYS = 3
# Cases come in batches if, of this many reports on either side of some zeros, this share follow a zero and
# their median is at least this. Chance gives lone cases between zeros, not lone handfuls.
BATCH_REPORTS, BATCH_SHARE, BATCH_CASES = 4, 0.6, 4.0
# Some offices report while the rest are shut: under this share of a level of at least this many a day.
TRICKLE_SHARE, TRICKLE_LEVEL = 0.15, 20.0
# A weekday is habitually empty if it gets under this share of its due over this many weeks. That finds the
# empty weekends of places too small for one weekend to be implausible.
HABITUAL_SHARE, HABITUAL_WEEKS = 0.02, 7

# --- Totals: whether the report after a gap holds the gap's cases ---

# A total or a gap of this many days is a weekly report that came a day or two early, not a weekend.
LONG_TOTAL = 5
# A report is a total if, on a logarithmic scale, it is past this part of the way from one day's cases to all.
CATCH_UP_EVIDENCE = 0.5
# A publisher keeps a habit for about this many days, and this many like gaps show one.
HABIT_DAYS, HABIT_GAPS = 28, 3
# A total that spans this many times its neighbours' days may follow a skipped one.
SKIPPED_TOTAL = 2
# A report this many times its due, and beyond chance, soon after a long total, is the rest of that total.
SPLIT_TOTAL = 2.0
# A median of fewer values than this could be a dump.
FEWEST_FOR_MEDIAN = 3
# No weekday's factor is lower, so that dividing by it cannot make a dump.
LOWEST_WEEKDAY = 0.05
# With fewer cases a day, chance makes a weekday look empty, and its next case would count many times over.
LEVEL_FOR_PATTERN = 1.0

# --- Spikes: dumps and dips ---

# A report is a dump or a dip past all of: this ratio, this many noise deviations, and this many cases.
SPIKE_RATIO, SPIKE_DEVIATIONS, SPIKE_CASES = 1.5, 4.0, 20.0
# Weekly totals can really double from one to the next, so they need more.
TOTAL_SPIKE_RATIO = 2.5
# No later total can confirm the last one, which is doubted this many usual errors from where the two before
# point, if they keep this share of their growth.
LAST_TOTAL_DEVIATIONS, LAST_TOTAL_GROWTH = 4.0, 0.5
# Reports in the running median: a week of days, or a total and its two neighbours.
MEDIAN_OF_DAYS, MEDIAN_OF_TOTALS = 7, 3
# Reports over which the noise is measured: about a month.
NOISE_REPORTS = 29
# Below this many cases a day, clusters are real and ratios mean little.
SPIKE_LEVEL = 2.5

# The prior probability that a burst is of new cases, and not a backlog.
INFECTING_BURSTS = 0.1

# --- Backlogs: cases held back for days, then released ---

# A release is this many deviations above its due, with the relative noise capped, since backlogs inflate it.
RELEASE_DEVIATIONS, RELEASE_NOISE = 3.0, 0.15
# The held days lack at least this share of their due, and the release matches the lack within this share.
HELD_SHARE, BACKLOG_MISFIT = 0.2, 0.5
# A release takes at most so many reports, and all is over in so many days, as from Christmas Eve on.
LONGEST_RELEASE, LONGEST_BACKLOG = 4, 14

# The relative error that each of a few holidays adds to a weekly total: cases may fall, or admissions surge.
HOLIDAY_ERROR, MOST_HOLIDAYS = 0.12, 3

# --- A last weekly value that may be revised ---

# The mean and the sd of what its logarithm gains. Late reports add to a total more often than not.
REVISION = (0.03, 0.04)

# --- Erratic days ---

# Past this relative noise the median day, which a Laplace outlier follows, is far from the mean day.
NOISE_TO_POOL = 0.35
# An outbreak's first weeks are too few to spare.
FEWEST_TO_POOL = 28
# Reports further apart than this belong to different pools.
WIDEST_POOL = 10
# A dump of over a week's cases would swamp its pool, so it stays an outlier.
DUMP_TOO_LARGE_TO_POOL = 7.0

# --- The rough trend ---

# Rounds of trend, weekday factors and spikes. Each depends on the others, and they settle by then.
ROUNDS = 5
# The trend stays above this, so that it can divide.
LOWEST_TREND = 0.01
# Cases a day from which Poisson noise lets a first weekday factor, or the reporting noise, be seen.
LEVEL_FOR_WEEKDAYS, LEVEL_FOR_NOISE = 10.0, 2.0
# The standard deviation in days of the window for the local noise.
NOISE_DAYS = 21.0

# --- The days that a model is given ---

# Less than a week or three reports cannot tell a level from a slope from a fault.
FEWEST_DAYS_TO_ESTIMATE, FEWEST_REPORTS = 7, 3
# An outbreak's first total has no infectiousness, and a third after it is too long to wait for.
FEWEST_TOTALS = 2
# Earlier days that inform the weekday factors and the level, beyond those that feed Φ.
CONTEXT_DAYS = 42
# R is not estimated below this Φ in a report, or in a week of a long one, nor this many days past a report:
# it would be the prior's.
LEAST_INFECTIOUSNESS, LONGEST_EXTRAPOLATION = 0.5, 14
# With fewer cases in a week, chance alone gives R a relative error of about 30% or more.
FEW_A_WEEK = 12
# Fewer cases than this in a month and in three serial intervals show no trend, whatever R they imply.
FEWEST_FOR_TREND = 5
# A weekday pattern smaller than this is not worth a note.
VISIBLE_PATTERN = 0.03

# A series with a case in its first days opens in mid-epidemic.
OPENING_DAYS = 3
# Run backwards, a faster fall would invent a huge past, and no disease grows faster than this a day.
HISTORY_GROWTH = (-0.15, 0.5)
# Added to each week's mean in that growth, so that an empty week has a logarithm.
HISTORY_OFFSET = 0.1
# The relative error of Φ where it rests on assumed cases, and the shares from which that is flagged and used.
ASSUMED_ERROR, ASSUMED_TO_FLAG, ASSUMED_TO_WIDEN = 0.25, 0.05, 0.1
# Added to the local noise, so that a quiet stretch does not get all the weight.
LEAST_NOISE = 0.05

# --- Delayed and incomplete counts, in the latent model ---

# A count is complete from this share on, and says too little of its level to look for faults under that.
COMPLETE_SHARE, TELLING_SHARE = 0.99, 0.3
# With under this share of a day's infections in the counts, its R is mostly the trend carried on.
INFORMED_SHARE = 0.25
# The model begins early enough before `start` to hold this much of the serial interval.
MEMORY_MASS = 0.98

# --- Where R may bend more, in the robust model ---

# Added to the cases and to Φ in the rough R, so that a handful of cases makes no sharp turn.
ROUGH_CASES = 2.0
# Rough bends are averaged under a window of this many days, and those under this size are all alike.
BEND_DAYS, LEAST_BEND = 2.0, 1e-4
# The rough trend rounds a corner off, so its bend is raised to this power, up to this many times the usual.
BEND_POWER, SHARPEST_BEND = 1.5, 50.0
# A turn in the last days cannot be seen yet, so they get the mean of the recent days, and at least this.
UNSEEN_DAYS, RECENT_DAYS, UNSEEN_BEND = 10, 84, 2.0
# Daily reports pin the last days so tightly that without more they miss what later reports show.
UNSEEN_DAILY_BEND = 6.0
# A total pins R on one day only, and a looser R would swing freely on the others.
LOOSEST_IN_TOTALS = 8.0
