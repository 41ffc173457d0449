"""The algorithms of Foster et al. (2020), written afresh to do what their published scripts do.

Where those scripts depart from the paper or from an unbiased gradient, so does this package, and a docstring
says so. To design an experiment, use ``boedlib``. The book's page on the replication lists every setting.

Tensors lead with the contrastive samples, if there are any, then the runs, then the outer samples.
"""
