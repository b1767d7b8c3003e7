# Part of scenario=cell_free. These clusters overlap, which takes the linear receiver.
clustering: dcc
receiver: mmse
