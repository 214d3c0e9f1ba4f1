"""The code that drives robots, which the client imports and `hcjax bundle` copies.

It runs on the Robotarium's servers: on Python 3.10, with NumPy, SciPy, Matplotlib and `rps`.
Its modules import each other as `from hcjax.deploy.onboard.NAME import ...`, which the bundle
rewrites, and nothing else from hcjax.
"""
