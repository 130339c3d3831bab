import pytest

from benchmarks import rolling_quality
from eci_stream import replay
from tests.cli.feeds import rolling


@pytest.mark.filterwarnings("ignore::eci_stream.FeedWarning")
def test_the_command_scores_every_issue_after_the_first_quarter(tmp_path, capsys):
    feed = rolling(days=21)
    feed.to_csv(tmp_path / "feed.csv", index=False)
    rolling_quality.main([str(tmp_path)])
    coverage = replay(feed).score(rows=slice(11 * 48, None)).coverage
    assert f"| feed.csv | {coverage:.1%} |" in capsys.readouterr().out


def test_a_folder_with_no_feed_is_refused(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        rolling_quality.main([str(tmp_path)])
    assert "has no CSV file with" in capsys.readouterr().err
