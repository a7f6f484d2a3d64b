"""``python -m sim_efm``: fit the Adult example, and print its summary and two tests."""

from sim_efm import Binomial, datasets, efm

if __name__ == "__main__":
    adult = datasets.load_adult()
    results = efm("income ~ sex + C(occupation) + age", data=adult, family=Binomial()).fit()
    print(results.summary(), results.wald("sex"), results.qlr_test("sex"), sep="\n\n")
