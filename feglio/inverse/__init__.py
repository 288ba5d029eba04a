"""The inverse problem of Eq. 11, and feglio's default form of the same.

    minimise  J(x) = sum_m |r_m(c(x))|^2 / (2 sigma_m^2) + (x - x_0)' P (x - x_0) / 2

x holds the unknowns, and c(x) solves the forward problem. r_m are the residuals of misfit m, with the variance
sigma_m^2. x_0 and P are the prior's mean and precision. A `Problem` comes in, with the scans on the cells of a box.
`fitting.schedule.fit` returns the `Fitted` rates and initial tumour, with their Gaussian posterior.
"""
