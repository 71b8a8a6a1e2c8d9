#pragma once

#include "platform.h"

namespace LAMMPS_NS {

// Adds its lifetime to a total.
class Stopwatch {
 public:
  explicit Stopwatch(double& seconds) : seconds_(seconds) {}
  ~Stopwatch() { seconds_ += platform::walltime() - start_; }

 private:
  double& seconds_;
  const double start_ = platform::walltime();
};

}  // namespace LAMMPS_NS
