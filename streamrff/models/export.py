"""Models that can be served with none of our code."""

from typing import Any

from streamrff.inputs.files import File
from streamrff.models.base import Model
from streamrff.models.redaction import stored
from streamrff.models.state import State
from streamrff.storage.atomic import replacing
from streamrff.storage.store import Path


class Exportable(Model):
    def export_onnx(self, path: Path, *, storage_options: dict[str, Any] | None = None) -> None:
        """Write the model, with its encoding, as a file for ``onnxruntime``.

        It has an input for each column that the model uses, by name and of shape (rows, 1): doubles
        with NaN for gaps, text with "" for gaps, or timestamps as int64 microseconds since 1970.
        A model that was fitted on an array has the one input "X". It needs the extra ``onnx``.

        Parameters
        ----------
        path : path or URL
            A file that is there is replaced, once the new one is whole.
        storage_options : dict or None
            For fsspec.
        """
        from streamrff.export.models import to_onnx

        state, file = self._solved(), File.at(path, storage_options)
        if file.fs.isdir(file.path):
            raise IsADirectoryError(f"{path} is a folder. Name a file, such as model.onnx.")
        encoding = stored(state).setup.encoding
        content = to_onnx(*self._exported(state), encoding, state.settings.missing)
        with replacing(file.fs, file.path) as staged:
            file.fs.pipe_file(staged, content)

    def _exported(self, state: State) -> tuple[str, tuple[Any, ...]]:
        """The kind of its outputs, and what gives them."""
        raise NotImplementedError
