"""The oracle protocol, records, findings, errors, storage and random streams."""

from rayopt.core.errors import BlockError, FolderError, NonFiniteError, OracleError, RayoptError
from rayopt.core.errors import CacheMiss, OutOfWork, SettingsError, ShardError
from rayopt.core.findings import Finding, Findings
from rayopt.core.linear import conjugate_gradients
from rayopt.core.oracle import Array, Arrays, Block, Cache, Conditions, Json, Levels, Piece, Sums
from rayopt.core.oracle import FunctionOracle, HasGrid, HasIntercepts, HasRows, Oracle, TorchModule
from rayopt.core.oracle import JointMethod, P, Query, Request, S, ShardMethod, V, loading_on_shard
from rayopt.core.oracle import Claims
from rayopt.core.records import Entries, Record, restore
from rayopt.core.spelling import require_known
from rayopt.core.storage import File
from rayopt.core.text import Cell, number, spreadsheet_text
