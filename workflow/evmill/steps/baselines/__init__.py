"""Steps that train and score the reference networks. They import torch only when they run."""
