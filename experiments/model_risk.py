"""How far apart are the models, and the bounds, as the correlation grows? Prints CSV."""

from exchrisk_jax import studies

print("rho,method,TVaR at 99.9%")
for rho in (0.001, 0.003, 0.01, 0.03, 0.1, 0.3):
    for row in studies.credit(pd=0.049, rho=rho, n=10_000, levels=[0.999]).rows:
        if row.measure == "TVaR":
            print(f"{rho},{row.method},{row.value:.8g}")
