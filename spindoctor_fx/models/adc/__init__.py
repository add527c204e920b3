"""The ADC, equation (9) of the paper, with the kurtosis and the diffusion tensor."""
