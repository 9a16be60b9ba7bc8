"""Equations that several experiments share."""

MAXWELL_FIELDS = "Ex Ey Ez Bx By Bz"
MAXWELL = (
    "Ex_x + Ey_y + Ez_z = 0",
    "Bx_x + By_y + Bz_z = 0",
    "Ez_y - Ey_z = -Bx_t",
    "Ex_z - Ez_x = -By_t",
    "Ey_x - Ex_y = -Bz_t",
    "Bz_y - By_z = Ex_t",
    "Bx_z - Bz_x = Ey_t",
    "By_x - Bx_y = Ez_t",
)
MAGNETOSTATIC = ("Bz_y = By_z", "Bx_z = Bz_x", "By_x = Bx_y", "Bx_x + By_y + Bz_z = 0")
HELMHOLTZ_3D = "u_xx + u_yy + u_zz + k^2*u = 0"


def space(dim: int) -> str:
    """Names of the space coordinates."""
    if dim not in (2, 3):
        raise ValueError(f"dim must be 2 or 3, got {dim}.")
    return " ".join("xyz"[:dim])


def laplacian(dim: int) -> str:
    """The Laplacian of u."""
    return " + ".join(f"u_{name}{name}" for name in space(dim).split())


def wave(dim: int) -> str:
    """The wave equation with speed c."""
    return f"u_tt = c^2*({laplacian(dim)})"
