"""Other people's models, imported unedited and compared with another program's answer."""
