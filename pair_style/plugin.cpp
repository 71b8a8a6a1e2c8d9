// Registers the pair style when LAMMPS loads this library as a plugin.
#include <cstdio>
#include <string>

#include "compatibility.h"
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
  if (const std::string difference = LAMMPS_NS::mismatch_with(lammps); !difference.empty()) {
    std::fprintf(stderr,
                 "torchmlip: a plugin of pair_style mlip does not fit this LAMMPS. %s. Build one "
                 "with 'mlip build-plugin', or use the lmp of 'pip install "
                 "\"torchmlip[lammps]\"'.\n",
                 difference.c_str());
    return;
  }
  // The MTP package calls its style `mlip` too. It keeps that name, and ours has a second one.
  for (const char* name : {"mlip", "torchmlip"}) {
    if (lammps_has_style(lammps, "pair", name)) continue;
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
