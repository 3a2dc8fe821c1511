"""The probit with many correlated effects of Tosetti and Vinciotti (2018), by EM."""
