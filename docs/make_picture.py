"""Draw idea.png, the README's picture. It needs the extra `plot`: python docs/make_picture.py"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from PIL import Image

from bknn_dask import fit
from bknn_dask.report import explain, plots

TARGETS = {"A": (-0.5, 0.38), "B": (0.34, 0.4)}

random = np.random.default_rng(3)
x, y = random.uniform(-1, 1, (2, 300))
colours = np.where(y > 0.9 * x + 0.3 * np.sin(5 * x) + 0.2, "blue", "orange")
settings = {"hazard": 0.03, "outlier_prior": 0.01, "prior": {"concentration": 0.5}}
model = fit({"x": x, "y": y, "class": colours}, "class", scaling="none", **settings)

figure = Figure((9.6, 4.4), dpi=100, layout="constrained")
panels = figure.subplot_mosaic([["map", "A"], ["map", "B"]], width_ratios=[1, 1.15])
area = plots.prediction_map(model, panels["map"])
area.set(aspect="equal", xticks=[], yticks=[], xlabel="", ylabel="", xlim=(-1, 1), ylim=(-1, 1))
area.get_legend().remove()
area.set_title("Each row gets its own k", loc="left", weight="bold")
for name, (across, up) in TARGETS.items():
    found = explain({"x": [across], "y": [up]}, model)
    k = found.result["k_map"]
    area.add_patch(Circle((across, up), found.distances[k - 1], fill=False, linestyle="--"))
    mark = {"boxstyle": "circle,pad=0.15", "facecolor": "white"}
    area.text(across, up, name, ha="center", va="center", weight="bold", size=9, bbox=mark)
    ax = plots.posterior(found, panels[name])
    ax.set_title(f"{name}: k is likeliest {k}", loc="left", weight="bold")
    ax.set_xlim(-1, 74.5)
panels["A"].set_xlabel("")
panels["B"].get_legend().remove()

picture = Path(__file__).with_name("idea.png")
figure.savefig(picture)
Image.open(picture).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
    picture, optimize=True
)
