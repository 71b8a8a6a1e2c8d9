// Whether the LAMMPS that loads the plugin is one that it was built for.
#pragma once

#include <string>

namespace LAMMPS_NS {

// What differs from the build, as a sentence without its full stop. Empty if nothing does.
std::string mismatch_with(void* lammps);

}  // namespace LAMMPS_NS
