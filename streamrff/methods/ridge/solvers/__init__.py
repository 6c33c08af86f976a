"""One type for each way to solve for the coefficients. Each owns its statistic and its memory."""
