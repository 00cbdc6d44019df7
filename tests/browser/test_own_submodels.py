import numpy as np
import pytest
from playwright.sync_api import expect

from meldapp import load_study
from meldapp.formats import write_zip

pytestmark = pytest.mark.xdist_group("browser")

HOSTILE = "<img src=x onerror=window.hacked=1>"
MODEL = "model {\n  theta ~ dnorm(0, 1)\n  for (i in 1:4) {\n    y[i] ~ dnorm(theta, 1)\n  }\n}\n"


def type_model(visitor, text):
    visitor.page.locator(".ace_editor").first.click()
    visitor.page.keyboard.press("Control+A")
    visitor.page.keyboard.insert_text(text)


def add(visitor, name):
    visitor.click("Add a submodel")
    visitor.fill("Name", name)


def save(visitor):
    visitor.click("Save")
    visitor.sees("New study")


def test_a_study_from_uploads_alone(visitor, tmp_path):
    (tmp_path / "trial.bug").write_text(MODEL)
    (tmp_path / "trial.csv").write_text("y\n1\n2\n0\n2\n")
    draws = np.random.default_rng(0).normal(2, 0.5, (50_000, 125))
    header = ",".join(["effect", *(f"u[{k}]" for k in range(1, 125))])
    np.savetxt(tmp_path / "fit.csv", draws, "%.6f", ",", header=header, comments="")
    assert (tmp_path / "fit.csv").stat().st_size > 50 * 2**20

    visitor.tab("Submodels")
    visitor.click("New study")
    visitor.sees("This study is empty")
    add(visitor, HOSTILE)
    visitor.upload("Drop files", tmp_path / "trial.bug", tmp_path / "trial.csv")
    visitor.sees("trial.csv: CSV")
    save(visitor)
    visitor.click("theta")
    visitor.sees("The link here is theta")
    add(visitor, "Registry")
    visitor.upload("Drop files", tmp_path / "fit.csv")
    visitor.sees("has posterior draws but no prior")
    visitor.fill("Prior of the link", "dnorm(0, 1)")
    visitor.sees("50,000 draws")
    visitor.click("effect")
    visitor.sees("The link here is effect")
    save(visitor)
    visitor.sees("Ready to meld")

    visitor.click("Run")
    visitor.tab("Compare")
    # Precisions 5 and 4 less the prior's 1, and precision × mean of 5 and 8
    visitor.wait_for_layer("melded interval median", "Math.abs(x[0] - 13 / 8) < 0.04")
    for tab, sign in (
        ("Compare", "alone"),
        ("Priors", "Markov combination"),
        ("Runs", "Share of error"),
        ("Sensitivity", "Tipping point"),
    ):
        visitor.tab(tab)
        visitor.sees(sign)
        expect(
            visitor.page.locator("main").get_by_text(HOSTILE).locator("visible=true").first
        ).to_be_visible()
    visitor.choose("Pooling rule", "Dictatorial")
    visitor.choose("Whose prior", HOSTILE)
    visitor.tab("Submodels")
    assert visitor.page.locator("img[src=x]").count() == 0
    assert visitor.page.evaluate("window.hacked") is None


def test_editing_reordering_removing_and_the_zip(visitor, tmp_path):
    visitor.tab("Submodels")
    visitor.click("Add a submodel")
    visitor.click("Opinion")
    visitor.fill("Name", "Expert")
    visitor.fill("Or its quantiles", "2.5% 0.1; 50% 0.3; 97.5% 0.6")
    visitor.sees("Fitted prior")
    save(visitor)
    visitor.sees("Weight of Expert")
    visitor.click("Move Expert up")
    expect(visitor.page.locator(".card.submodel h3")).to_have_text(["Studies 1–11", "Expert", "Study 12"])
    visitor.click("Remove Studies 1–11")
    expect(visitor.page.locator(".card.submodel")).to_have_count(2)
    visitor.click("Add a submodel")
    visitor.click("Opinion")
    visitor.fill("Prior of the link", "dbeta(2, 2)")
    visitor.sees("Prior: dbeta(2, 2)")
    save(visitor)
    visitor.sees("Ready to meld")

    with visitor.page.expect_download() as download:
        visitor.click("Download")
    download.value.save_as(tmp_path / "study.zip")
    assert load_study(tmp_path / "study.zip").names == ["Expert", "Study 12", "Submodel 3"]
    visitor.upload("Open a study", tmp_path / "study.zip")
    visitor.sees("(upload)")

    visitor.click("Run")
    visitor.tab("Sensitivity")
    visitor.page.locator("[data-action='weights 0.2,0.7,0.1']").click()
    visitor.sees("Weight of Study 12: 0.70")


def test_bad_input_is_explained_in_the_page(visitor, tmp_path):
    visitor.tab("Submodels")
    visitor.click("Edit Study 12")
    type_model(visitor, "model {\n  share_b ~ dbeta(1, 1\n}")
    visitor.sees("study12.bug line 3: expected ')'")
    expect(visitor.page.locator(".ace_gutter-cell.ace_error")).to_have_text("3")
    type_model(visitor, "model { share_b ~ dnorm(a, 1); a <- 2 * share_b }")
    visitor.sees("depends on itself")
    type_model(visitor, "model { share_b ~ dbeta(1, 1); k ~ dbin(share_b, tested) }")
    visitor.sees("tested is not in the data")
    type_model(visitor, "model { share ~ dbeta(1, 1) }")
    visitor.sees("defines no node named share_b")
    type_model(visitor, "model { share_b ~ dunif(2, 3); events[1] ~ dpois(share_b) }")
    visitor.sees("The link here is share_b")
    save(visitor)
    visitor.sees("The priors of p[12] do not overlap")
    expect(visitor.page.get_by_role("button", name="Run", exact=True)).to_be_disabled()
    visitor.click("Undo the last change")
    visitor.sees("Ready to meld")

    study = b'link = ["x"]\n[[submodel]]\nnumpyro = "m.py:model"\n'
    (tmp_path / "code.zip").write_bytes(write_zip({"study.toml": study, "m.py": b"1 / 0"}))
    visitor.upload("Open a study", tmp_path / "code.zip")
    visitor.sees("is Python code")
