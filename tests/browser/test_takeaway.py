def test_files_arrive_in_the_browser_and_keep_to_the_run(visitor):
    visitor.choose("Study", "Two normal priors")
    visitor.tab("Take away")
    visitor.sees("Nothing to take away yet")
    visitor.click("Run")
    visitor.sees("--weights 0.5,0.5")
    visitor.drag(0, 0.5, 0.8)
    visitor.sees("These files have the pool of the run")
    visitor.tab("Runs")
    visitor.sees("Reliable")
    visitor.tab("Take away")  # a return must not make each file arrive twice
    arrived = []
    visitor.page.on("download", lambda download: arrived.append(download.suggested_filename))
    for button, name, start in (
        ("Posterior of φ, as PNG", "posterior-phi.png", b"\x89PNG"),
        ("Save report.html", "report.html", b"<!DOCTYPE html>"),
    ):
        with visitor.page.expect_download() as download:
            visitor.click(button)
        assert download.value.suggested_filename == name
        content = download.value.path().read_bytes()
        assert content.startswith(start)
    assert arrived == ["posterior-phi.png", "report.html"]
    assert b"--weights 0.5,0.5" in content
