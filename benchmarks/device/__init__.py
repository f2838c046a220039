"""`python -m benchmarks device`: the checks and the timings for a device that is new to jaxchaos.

`command` plans the jobs, `jobs` runs each in a process of its own, and `results` reports them.
`checks` holds the `engines` against right answers, and `throughput` races `sobol_peer`.
"""
