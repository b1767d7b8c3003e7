# Part of scheduler=time_shared, which has nothing to gain for the sum rate.
utility: log
