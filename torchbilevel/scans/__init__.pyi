from .angles import read_angles as read_angles
from .corrections import normalize as normalize
from .corrections import remove_stripes as remove_stripes
from .corrections import remove_zingers as remove_zingers
from .corrections import repair as repair
from .scan import Scan as Scan
from .scan import open_scan as open_scan
