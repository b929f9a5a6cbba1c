"""From two messy files to an observer: a historian export, and lab values on their own clock.

A stirred tank converts a feed. Its temperature is logged every minute, and a lab measures the
product's concentration about once an hour. The observer gives it every minute.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import nlox_ctrl as nc


def write_files(folder, day, seed):
    """Write two days of data as a plant would, and return the true concentration."""
    rng = np.random.default_rng(seed)
    stamps = pd.date_range(day, periods=2880, freq="min")
    feed = pd.Series(np.repeat(rng.uniform(1, 3, 72), 40))
    product = (4 / (1 + feed.shift(fill_value=2))).ewm(halflife=20).mean()
    temperature = 60 + 8 * product.ewm(halflife=5).mean() + rng.normal(0, 0.05, 2880)

    folder.mkdir(exist_ok=True)
    online = pd.DataFrame({"Zeit": stamps, "Feed [t/h]": feed, "Temp [°C]": temperature})
    online.loc[rng.random(2880) < 0.03, "Temp [°C]"] = np.nan
    text = online[rng.random(2880) > 0.01].to_csv(
        sep=";", decimal=",", date_format="%d.%m.%Y %H:%M", na_rep="Bad", index=False
    )
    (folder / "historian.csv").write_text(f"Tank 2\n\n{text}", encoding="latin-1")
    taken = np.arange(30, 2850, 60) + rng.integers(-15, 15, 47)
    lab = pd.DataFrame({"Sampled": stamps[taken], "Product (g/L)": product[taken].round(3).array})
    lab.to_excel(folder / "lab.xlsx", index=False)
    return product.set_axis(stamps)


write_files(Path("march"), "2024-03-14", seed=1)
truth = write_files(Path("april"), "2024-04-20", seed=2)

log = nc.read_log("march/historian.csv")
print(log, log.how, log.units, sep="\n")

# A folder is one run. Its files are joined by time; a warning says how.
runs = nc.read_runs("march", inputs="feed", outputs="temp", states="product")
observer = nc.train(runs, seconds=10)
observer.save("tank.nlox")

(run,) = nc.read_runs("april/historian.csv", inputs="feed", outputs="temp")
error = observer.run(run.y, run.u)[50:, 0] - truth.to_numpy()[50 : len(run)]
print(f"RMS error in April: {np.sqrt(np.mean(error**2)):.3f} g/L; it varies by {truth.std():.3f}")
