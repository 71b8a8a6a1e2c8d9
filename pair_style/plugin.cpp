// Registers the pair style when LAMMPS loads this library as a plugin.
#include <cstdio>

#include "library.h"
#include "pair_mlip.h"

namespace {

// What LAMMPS expects of a plugin. The LAMMPS on PyPI does not install the header that declares it.
struct PluginRecord {
  const char* version;
  const char* style;
  const char* name;
  const char* info;
  const char* author;
  void* (*create)(void* lammps);
  void* handle;
};

void* create_pair(void* lammps) {
  return new LAMMPS_NS::PairMLIP(static_cast<LAMMPS_NS::LAMMPS*>(lammps));
}

}  // namespace

extern "C" __attribute__((visibility("default"))) void lammpsplugin_init(void* lammps, void* handle,
                                                                         void* register_plugin) {
  // Only the C interface is safe until the versions are known to match: classes change layout.
  if (const int found = lammps_version(lammps); found != MLIP_LAMMPS_VERSION) {
    std::fprintf(
        stderr,
        "torchmlip: pair_style mlip is not available. It was built for LAMMPS %d, and this "
        "is LAMMPS %d. Install the matching one with: pip install \"torchmlip[lammps]\"\n",
        MLIP_LAMMPS_VERSION, found);
    return;
  }
  // The MTP package calls its style `mlip` too, so ours has a second name.
  for (const char* name : {"mlip", "torchmlip"}) {
    PluginRecord record{static_cast<LAMMPS_NS::LAMMPS*>(lammps)->version,
                        "pair",
                        name,
                        "Machine-learned potentials from torchmlip model files",
                        "the torchmlip developers",
                        create_pair,
                        handle};
    reinterpret_cast<void (*)(PluginRecord*, void*)>(register_plugin)(&record, lammps);
  }
}
