from toricrisk.papers import hisakado_mori

import toricrisk as tr

ERRATA = {
    "Power decay",
    "Power decay, gamma = 0 gives a correlation matrix of full rank",
    "(5), the integrand",
    "(5), the model is multinomial",
    "(6), beta",
    "(8), the threshold",
    "(9), small PDs",
    "(10), the intensity",
    "(11), the mean intensity in rho and beta",
    "(12), the intensity in rho and beta",
    "(13), y runs from minus infinity to minus infinity",
    "(13), the lowest intensity",
    "(13) is the limit of (5)",
    "(15), the left side with no shock",
    "(16), the left side with no shock",
    "(15), the second ratio",
    "(16), the second ratio",
    "(15), the sum from t + 1",
    "(15), finite at theta = 1",
    "(19), holds at gamma = 1",
    "(19), the sum over alpha delta T^(1 - gamma), at gamma = 1/2",
}


def test_no_claim_fails_and_the_errata_are_those_expected():
    verdicts = tr.verify(hisakado_mori.claims()).to_frame().set_index("claim")["verdict"]
    assert not list(verdicts.index[verdicts == "failed"])
    assert set(verdicts.index[verdicts == "erratum"]) == ERRATA
