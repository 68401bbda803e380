"""An extension for mkdocstrings: setting an inherited property in ``__init__`` must not hide its docstring."""

import griffe


class KeepInheritedProperties(griffe.Extension):
    def on_class_members(self, *, cls, **_):
        for name, member in list(cls.members.items()):
            if member.is_attribute and member.docstring is None:
                cls.del_member(name)
