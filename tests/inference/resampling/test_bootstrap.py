import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cmlstats as cml
from cmlstats.inference.resampling import _bootstrap
from cmlstats.inference.resampling._replicates import Refit
from cmlstats.inference.resampling._schemes import Scheme, seed_from
from cmlstats.problem import _progress
from cmlstats.results.tables._draws_plot import kernel_density

Y = np.random.default_rng(5).normal(size=60)
Y = (Y - Y.mean()) / Y.std()


def mean_fit(y=Y, **keywords):
    """Every replicate of this fit is a weighted mean."""
    return cml.maximize(
        lambda p: -0.5 * (y - p[0]) ** 2, [0.1], grad=lambda p: y - p[0], **keywords
    )


def weights_of(scheme, rng, count):
    return np.array([scheme.draw(seed_from(rng), k) for k in range(1, count + 1)])


@pytest.fixture
def wages(mroz):
    return cml.Linear.from_formula("wage ~ educ", mroz[mroz.inlf == 1]).fit()


@pytest.mark.parametrize("method", ["poisson", "pairs"])
def test_a_replicate_is_the_fit_to_the_repeated_rows(mroz, method):
    formula, constraint = "hours ~ educ + age + kidslt6", "kidslt6 == 15 * age"
    res = cml.Tobit.from_formula(formula, mroz).fit(constraints=constraint)
    draws = res.bootstrap(3, method, rng=7).draws
    for k, counts in enumerate(weights_of(Scheme(method, len(mroz)), 7, 3), 1):
        rows = mroz.loc[mroz.index.repeat(counts.astype(int))].reset_index(drop=True)
        refit = cml.Tobit.from_formula(formula, rows).fit(constraints=constraint)
        np.testing.assert_allclose(draws.loc[k], refit.params, rtol=1e-6)


def test_limits_agree_with_r(wages):
    # R 4.2.2, boot 1.3-28.1: 100,000 pairs replicates of (b, sigma); boot.ci at 90%, with
    # empinf(type="inf") for the acceleration.
    errors = np.array([0.823803, 0.0674744, 0.328765])
    percentile = [[-3.479692, -0.765276], [0.386787, 0.608775], [2.543234, 3.626228]]
    bca = [[-3.548705, -0.824934], [0.394226, 0.617931], [2.645981, 3.762861]]
    boot = wages.bootstrap(250, "pairs", rng=1, progress=False)
    np.testing.assert_allclose(boot._accelerations, [-0.01988767, 0.02839168, 0.0664995], rtol=1e-3)
    np.testing.assert_allclose(boot.bse, errors, rtol=3 / np.sqrt(2 * 250))
    # Limits need far more draws, which least squares gives in closed form.
    x, y = wages.model.exog[:, 1], wages.model.endog
    shares = np.random.default_rng(1).multinomial(428, np.full(428, 1 / 428), 20_000) / 428
    mx, my, xx, xy, yy = (shares @ np.column_stack([x, y, x * x, x * y, y * y])).T
    slope = (xy - mx * my) / (xx - mx**2)
    sigma = np.sqrt(yy - my**2 - slope * (xy - mx * my))
    boot._values = np.column_stack([my - slope * mx, slope, sigma])
    for limits, expected in (("percentile", percentile), ("bca", bca)):
        gaps = boot.conf_int(0.1, limits).to_numpy() - expected
        assert (np.abs(gaps) < 0.08 * errors[:, None]).all()


def test_bca_is_exact_for_a_transformed_normal_with_growing_spread():
    # Efron's model: estimate = t + (1 + a t) (Z - z0). At an estimate of 0 the exact limit for
    # t solves 0 = t + (1 + a t) (z - z0).
    a, z0 = 0.08, 0.15
    normal = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    draws = np.exp(normal - z0)[:, None]
    levels = _bootstrap.bca_levels(draws, np.ones(1), np.array([a]), np.array([False]), 0.1)
    shifted = z0 + stats.norm.ppf([0.05, 0.95])
    exact = np.exp(shifted / (1 - a * shifted))
    np.testing.assert_allclose(_bootstrap.limits_at(draws, levels)[0], exact, rtol=1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "poisson"},
        {"method": "pairs"},
        {"method": "poisson", "m": 40},
        {"method": "pairs", "m": 40},
        {"method": "dirichlet", "exponent": 1.0},
        {"method": "dirichlet", "exponent": 1.4},
    ],
    ids=str,
)
def test_frequencies_are_repeated_rows_in_distribution(settings):
    counts = np.array([1, 0, 4, 30, 300])
    owners = np.repeat(np.arange(5), counts)
    grouped = weights_of(Scheme(n_terms=5, frequencies=counts * 1.0, **settings), 1, 700)
    repeated = weights_of(Scheme(n_terms=len(owners), **settings), 2, 700) @ np.eye(5)[owners]
    assert not grouped[:, 1].any()
    for j in (0, 2, 3, 4):
        assert stats.ks_2samp(grouped[:, j], repeated[:, j], method="asymp").pvalue > 0.001


def test_sampling_weights_multiply_the_counts():
    weights, counts = np.linspace(10, 500, 60), np.tile([1.0, 3.0], 30)
    draws = mean_fit(weights=weights, freq_weights=counts).bootstrap(10, rng=3).draws
    drawn = weights_of(Scheme("poisson", 60, counts), 3, 10) * weights
    np.testing.assert_allclose(draws[:, 0], drawn @ Y / drawn.sum(axis=1), atol=1e-7)


@pytest.mark.parametrize("method", ["poisson", "pairs"])
def test_a_clustered_fit_resamples_its_clusters(method):
    # Each cluster is one value four times, so resampling clusters is resampling the values.
    groups = np.repeat(np.arange(60), 4)
    res = mean_fit(Y[groups], cov_type="cluster", cov_kwds={"groups": groups})
    boot, single = res.bootstrap(30, method, rng=2), mean_fit().bootstrap(30, method, rng=2)
    np.testing.assert_allclose(boot.draws, single.draws, atol=1e-7)
    np.testing.assert_allclose(boot._accelerations, stats.skew(Y) / 6 / 60**0.5, rtol=1e-5)
    assert "60 clusters" in str(boot)
    assert "240 observations" in str(res.bootstrap(5, method, groups=False, rng=2))
    given = mean_fit(Y[groups]).bootstrap(30, method, groups=[f"g{g}" for g in groups], rng=2)
    np.testing.assert_allclose(given.draws, boot.draws, atol=1e-7)


def test_groups_by_name_follow_the_fitted_rows(mroz):
    res = cml.Linear.from_formula("lwage ~ educ", mroz).fit()
    assert "31 clusters" in str(res.bootstrap(3, groups="age", rng=1))
    two_way = res.get_robustcov_results("cluster", groups=["age", "huseduc"])
    with pytest.raises(cml.InputError, match="one way only"):
        two_way.bootstrap(3)


def test_the_draws_keep_to_a_boundary_and_the_limits_allow_for_it():
    res = mean_fit(Y - 0.05, constraints="par0 >= 0")
    boot = res.bootstrap(40, rng=4)
    weights = weights_of(Scheme("poisson", 60), 4, 40)
    means = weights @ (Y - 0.05) / weights.sum(axis=1)
    np.testing.assert_allclose(boot.draws[:, 0], np.maximum(means, 0), atol=1e-7)
    percentile = boot.conf_int(0.2, "percentile")
    np.testing.assert_allclose(boot.conf_int(0.2, "bca"), percentile, rtol=1e-12)
    assert "The limits allow for that" in " ".join(str(boot).split())
    assert "may cover too little" in " ".join(str(boot.summary(limits="percentile")).split())


def test_limits_near_a_bound_take_the_spread_of_the_unconstrained_estimate():
    """The model claims a variance of 1, and the data have 9."""
    y = 3 * (Y - Y.mean()) / Y.std()
    error = 3 / np.sqrt(60)
    for seen, expected in ((-1, [0, 1.10]), (2, [0.35, 3.96])):  # Feldman and Cousins' table X
        boot = mean_fit(y + seen * error, constraints="par0 >= 0").bootstrap(300, "pairs", rng=1)
        np.testing.assert_allclose(boot.conf_int()[0] / error, expected, atol=0.2)
    boot = mean_fit(y + 6 * error, constraints="par0 >= 0").bootstrap(50, rng=1)
    np.testing.assert_array_equal(boot.conf_int(), boot.conf_int(limits="percentile"))


def test_m_out_of_n_finds_the_distribution_on_a_boundary():
    # The truth is 0 and the mean one standard error below: root n times the estimate has the
    # distribution of max(Z, 0), where the ordinary bootstrap gives max(Z - 1, 0).
    n = 10_000
    y = stats.norm.ppf((np.arange(n) + 0.5) / n) - 0.01
    boot = mean_fit(y, constraints="par0 >= 0").bootstrap(300, "pairs", m=50, rng=1)
    assert (boot.draws == 0).mean() == pytest.approx(0.5, abs=0.1)
    assert boot.bse[0] * 100 == pytest.approx(np.sqrt(0.5 - 0.5 / np.pi), rel=0.2)
    assert boot.conf_int(0.1, "symmetric")[0] * 100 == pytest.approx([0, 1.2816], abs=0.3)
    assert boot.conf_int(0.1)[0] * 100 == pytest.approx([0, 0.81], abs=0.1)  # Feldman and Cousins
    with pytest.raises(cml.InputError, match="not valid for the m-out-of-n"):
        boot.conf_int(limits="bca")


def test_failed_replicates_are_counted_by_status():
    y = np.array([1.0, 0.0, 0.0])
    res = cml.maximize(lambda p: y * p[0] - np.logaddexp(0, p[0]), [0.0])
    with pytest.warns(cml.InferenceWarning, match="replicates failed"):
        boot = res.bootstrap(8, rng=1)
    weights = weights_of(Scheme("poisson", 3), 1, 8)
    ones, zeros = weights[:, 0], weights[:, 1:].sum(axis=1)
    fine, empty = (ones > 0) & (zeros > 0), ones + zeros == 0
    np.testing.assert_allclose(boot.draws[:, 0], np.log(ones[fine] / zeros[fine]), atol=1e-6)
    assert boot.failures[cml.Status.BAD_WEIGHTS] == empty.sum() > 0
    assert sum(boot.failures.values()) == (~fine).sum() and boot.nrep == 8
    assert "Failed replicates" in str(boot) and "bad weights" in str(boot)


def test_a_coefficient_without_data_in_a_replicate_is_not_a_draw():
    rare = np.arange(60) < 2
    res = cml.Linear(Y, np.column_stack([np.ones(60), rare])).fit()
    with pytest.warns(cml.InferenceWarning, match="do not determine every parameter"):
        boot = res.bootstrap(40, rng=1)
    absent = ~weights_of(Scheme("poisson", 60), 1, 40)[:, :2].any(axis=1)
    np.testing.assert_array_equal(np.isnan(boot.draws), absent[:, None] * [False, True, False])
    np.testing.assert_allclose(boot.bse, np.nanstd(boot.draws, axis=0, ddof=1))
    assert absent.any() and np.isfinite(boot.conf_int()).all()


def test_a_recursion_is_left_whole():
    class Autoregression(cml.ConstrainedLikelihoodModel):
        _independent_rows = False

        def loglikeobs(self, params):
            return -0.5 * (self.endog - params[0] * np.append(0, self.endog[:-1])) ** 2

    model = Autoregression(Y, extra_params_names=["rho"])
    boot = model.fit().bootstrap(5, "pairs", rng=1)
    weights, lag = weights_of(Scheme("pairs", 60), 1, 5), np.append(0, Y[:-1])
    np.testing.assert_allclose(boot.draws[:, 0], weights @ (Y * lag) / (weights @ lag**2), 1e-5)
    assert "recursion" in str(boot)
    with pytest.warns(cml.InferenceWarning, match="autocorrelation"):
        model.fit(cov_type="HAC", cov_kwds={"maxlags": 2}).bootstrap(3, groups=False, rng=1)


@pytest.mark.parametrize("kernel, maxlags", [("bartlett", 11), ("uniform", 6)])
def test_after_a_hac_fit_blocks_of_time_are_resampled(kernel, maxlags):
    """The mean of an MA(2) with unit weights has the variance 9 / n; single rows give 3 / n."""
    y = np.convolve(np.random.default_rng(3).normal(size=3002), np.ones(3), "valid")
    res = cml.Linear(y).fit(cov_type="HAC", cov_kwds={"maxlags": maxlags, "kernel": kernel})
    assert res.bootstrap(200, rng=1).bse[0] == pytest.approx(3 / np.sqrt(3000), rel=0.2)


def test_a_simulation_says_that_it_lacks_the_clusters_of_cr2():
    res = cml.Linear(Y).fit(cov_type="CR2", cov_kwds={"groups": np.arange(60) // 3})
    with pytest.warns(cml.InferenceWarning, match="lacks the dependence"):
        res.bootstrap(3, "parametric", rng=1)


def test_refits_keep_the_reject_rule_and_drop_the_watchers():
    watched, seen = [], []

    def loglike(p):
        seen.append(p[0])
        return -0.5 * (Y - p[0]) ** 2

    options = {"monitor": watched.append, "reject": lambda p: p[0] > 0.02, "tol": 1e-6}
    res = cml.maximize(loglike, [-0.1], options=options, callback=watched.append)
    count = len(watched)
    with pytest.warns(cml.InferenceWarning, match="replicates failed"):
        boot = res.bootstrap(6, rng=1)
    assert len(boot.draws) == (weights_of(Scheme("poisson", 60), 1, 6) @ (Y - 0.02) < 0).sum()
    assert len(watched) == count and max(seen) <= 0.02
    assert Refit.of(res._local, Scheme("poisson", 60), 0).options.tol == 1e-6


def test_fixed_parameters_have_no_spread(mroz):
    res = cml.Linear.from_formula("lwage ~ educ + age", mroz).fit(fixed={"age": 0.1 / 3})
    boot = res.bootstrap(60, rng=1)
    assert boot.bse["age"] == 0 and not boot.cov_params()["age"].any()
    assert boot.params["age"] == 0.1 / 3 and (boot.conf_int(0.5, "bca").loc["age"] == 0.1 / 3).all()
    pd.testing.assert_frame_equal(boot.cov_params(), boot.draws.cov())


def test_seeds(wages):
    first = wages.bootstrap(4, rng=1).draws
    assert first.equals(wages.bootstrap(6, rng=np.random.default_rng(1)).draws.loc[:4])
    assert not first.equals(wages.bootstrap(4, rng=2).draws)
    assert not wages.bootstrap(4).draws.equals(wages.bootstrap(4).draws)


def test_the_time_limit_keeps_what_was_done(wages):
    with pytest.warns(cml.InferenceWarning, match="after 2 of 1000 replicates"):
        boot = wages.bootstrap(1000, rng=1, max_time=1e-9)
    assert boot.draws.equals(wages.bootstrap(2, rng=1).draws)


def test_the_bar_shows_only_on_long_runs(wages, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr(_progress, "BAR_AFTER_SECONDS", 60.0)
    wages.bootstrap(5, rng=1)
    monkeypatch.setattr(_progress, "BAR_AFTER_SECONDS", 0.0)
    wages.bootstrap(5, rng=1, progress=False)
    assert capsys.readouterr() == ("", "")
    wages.bootstrap(5, rng=1)
    assert "5/5" in capsys.readouterr().err


def test_stored_results_resample_and_draws_pickle(wages):
    boot = wages.bootstrap(5, rng=1)
    assert pickle.loads(pickle.dumps(wages)).bootstrap(5, rng=1).draws.equals(boot.draws)
    wages.remove_data()
    assert str(pickle.loads(pickle.dumps(boot))) == str(boot)
    with pytest.raises(cml.InputError, match="data were removed"):
        wages.bootstrap(5)


def test_too_few_draws_for_bca_warn(wages):
    with pytest.warns(cml.InferenceWarning, match="Raise nrep"):
        wages.bootstrap(10, rng=1).conf_int(limits="bca")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"nrep": 1}, "nrep"),
        ({"nrep": 10.5}, "nrep"),
        ({"method": "poison"}, "Did you mean 'poisson'"),
        ({"method": "cluster"}, "groups="),
        ({"m": 60}, "less than the 60"),
        ({"m": 0.5}, "m must"),
        ({"groups": [1, 2, 3]}, "groups"),
        ({"groups": np.zeros(60)}, "at least two clusters"),
        ({"rng": -1}, "rng"),
        ({"rng": "seed"}, "rng"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"max_time": 0}, "max_time"),
        ({"file": 3}, "file must be a path"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(cml.InputError, match=message):
        mean_fit().bootstrap(**keywords)


@pytest.mark.parametrize("name", ["bootstrap", "bayes"])
def test_fits_that_cannot_be_resampled(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stopped = mean_fit(maxiter=0)
    for res, message in (
        (cml.maximize(lambda p: -(p[0] ** 2), [1.0]), "likelihood by observation"),
        (stopped, "a fit that converged"),
        (mean_fit(fixed={"par0": 0}), "fix every parameter"),
    ):
        with pytest.raises(cml.InputError, match=message):
            getattr(res, name)(5)


def test_a_run_without_draws_says_why(monkeypatch):
    monkeypatch.setattr(Refit, "__call__", lambda self, k: self._failed(k, cml.Status.NO_MAXIMUM))
    with pytest.raises(cml.DataError, match=r"4 of 4 replicates failed \(no maximum: 4\)"):
        mean_fit().bootstrap(4)


def test_the_density_keeps_its_mass_inside_a_bound():
    values = stats.halfnorm.ppf((np.arange(2000) + 0.5) / 2000)
    grid, heights = kernel_density(values, 0.0, np.inf)
    assert grid[0] == 0
    np.testing.assert_allclose(heights, stats.halfnorm.pdf(grid), atol=0.01)


def test_plot(mroz):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    res = cml.Linear.from_formula("lwage ~ educ + age", mroz).fit(
        constraints="educ <= 0.1", fixed={"age": 0}
    )
    boot = res.bootstrap(40, rng=1)
    axes = boot.plot().axes
    assert [ax.get_xlabel() for ax in axes] == ["Intercept", "educ", "sigma"]
    assert axes[1].get_title("right") == f"{(boot.draws['educ'] == 0.1).mean():.0%} on the bound"
    assert boot.plot("age").axes[0].get_title("left") == "100% on the bound"
    with pytest.raises(cml.InputError, match="Did you mean 'educ'"):
        boot.plot("edu")
    pyplot.close("all")


def test_cluster_and_m_out_of_n_by_name():
    res, groups = mean_fit(Y), np.arange(len(Y)) // 4
    for name, keywords in (("cluster", {"groups": groups}), ("m-out-of-n", {})):
        spelled_out = keywords or {"m": round(len(Y) ** (2 / 3))}
        named = res.bootstrap(5, name, rng=0, **keywords)
        assert np.array_equal(named.draws, res.bootstrap(5, "pairs", rng=0, **spelled_out).draws)
