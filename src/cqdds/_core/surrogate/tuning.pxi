"""The surrogate search's tuned values, which cqdds/_methods/tuning.py explains."""


cdef struct SurrogateTuning:
    double design_size, design_width
    double training_size, least_training_size, training_reach
    double anisotropy_prior, rotation_prior, whitening_prior, metric_rate
    double exploration, region_penalty
    double surrogate_radius, radius_growth, radius_shrinkage, discrete_radius
    double least_progress, discrete_progress, restart_progress, patience
